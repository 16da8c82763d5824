"""Passes datagrams on as they arrive in order, before the session has seen their packets.

It only looks into packets, and changes nothing in the session. The session later takes all of them
from the journal, as if they had just come, and leaves out the messages that were passed on.
"""

from collections.abc import Callable

from midaslink.fec.elastic.records import BARE, REPAIRS_FROM, SIZED_FROM, SOURCE, WHOLE

from ..inputs.address import Path
from ..native import compiled
from ..native.lengths import size_of
from ..session.receiving.leeway import Leeway
from ..session.wire.envelopes import ENVELOPE
from ..session.wire.packets import MEDIA, Run

Open = Callable[[list[bytes], int], list[tuple[Run, int]]]
Send = Callable[[list[bytes], Path], None]


@compiled
class Forwarder:
    def __init__(self, leeway: Leeway, tag: bytes, unseal: Open, send: Send, to: Path, /) -> None:
        """It takes the messages that start with the `tag`, and sends them on without it."""
        self.journal: list[tuple[Run, int, float]] = []
        """With each run's stamp and time of arrival."""
        self.messages = self.packets = self.size = 0
        """So far. The size is that of the packets."""
        self._leeway, self._tag, self._unseal, self._send, self._to = leeway, tag, unseal, send, to

    def take(self, packets: list[bytes], now: float, /) -> bool:
        """All of them or none. It returns False for those that the session must see at once."""
        leeway, datagrams = self._leeway, list[bytes]()
        number = expected = leeway.number + self.packets
        runs = self._unseal(packets, expected - 1)
        if len(self.journal) + len(runs) > leeway.runs:
            return False
        for (kind, first, bodies), stamp in runs:
            delay = now - leeway.earliest_arrival(stamp, now)
            if kind != MEDIA or first != number or delay > leeway.delay:
                return False
            if not all(self._look_into(body, datagrams) for body in bodies):
                return False
            number += len(bodies)
        if number - expected != len(packets):  # some were not sound
            return False
        self.journal += [(run, stamp, now) for run, stamp in runs]
        self.messages += len(datagrams)
        self.packets += len(packets)
        self.size += size_of(packets)
        if datagrams:
            self._send(datagrams, self._to)
        return True

    def _look_into(self, body: bytes, datagrams: list[bytes]) -> bool:
        """Returns whether it is the next message, or a repair that can wait."""
        leeway = self._leeway
        if len(body) > leeway.largest:
            return False
        if body >= REPAIRS_FROM:
            return leeway.repairs_can_wait and body < SIZED_FROM
        symbol = body[len(BARE) if body.startswith(BARE) else SOURCE.size :]
        field = leeway.field + self.messages + len(datagrams)
        message = symbol[len(WHOLE) + ENVELOPE.size :]
        if not (symbol.startswith(WHOLE + field.to_bytes(4)) and message.startswith(self._tag)):
            return False
        datagrams.append(message[len(self._tag) :])
        return True
