"""Runs to packets, and packets to runs."""

from collections import Counter

from midaslink.fec.wrap import MASK, unwrap

from ...native import compiled
from ...session.wire.packets import MEDIA, BadPacketError, Run, stamp
from .seal import Seal
from .wire import HEADER


@compiled
class Sealer:
    def __init__(
        self, session: int, outgoing: Seal, incoming: Seal, rejected: Counter[str], /
    ) -> None:
        self._session, self._outgoing, self._incoming = session, outgoing, incoming
        self._rejected = rejected

    def close(self, runs: list[Run], now: float, /) -> list[bytes]:
        close, session, sent_at = self._outgoing.close, self._session, stamp(now)
        return [
            close(number, HEADER.pack(kind, session, number & MASK, sent_at), body)
            for kind, first, bodies in runs
            for number, body in enumerate(bodies, first)
        ]

    def open(self, packets: list[bytes], newest: int, /) -> list[tuple[Run, int]]:
        """The sound packets in runs, each with its stamp. The others are counted."""
        runs: list[tuple[Run, int]] = []
        unseal, shortest = self._incoming.open, HEADER.size + self._incoming.size
        bodies: list[bytes] = []
        follower = None  # the header that would add to the last run
        for packet in packets:
            try:
                if len(packet) < shortest:
                    raise BadPacketError("malformed")
                kind, session, low, sent_at = header = HEADER.unpack_from(packet)
                if header == follower:
                    number = newest + 1
                    bodies.append(unseal(number, packet))
                elif (number := unwrap(low, newest)) >= 0:
                    bodies = [unseal(number, packet)]
                    runs.append(((kind, number, bodies), sent_at))
                else:
                    raise BadPacketError("corrupt")
            except BadPacketError as bad:
                self._rejected[bad.args[0]] += 1
                continue
            follower = None
            if number > newest:
                newest = number
                follower = (MEDIA, session, low + 1, sent_at) if kind == MEDIA else None
        return runs
