"""The client's end of a UDP session."""

from dataclasses import replace
from math import inf
from secrets import randbits, token_bytes

from midaslink.fec import ConfigError
from midaslink.fec.units import format_time

from ..address import Path
from ..errors import ConnectError, RefusedError
from ..protocol.carrier import Datagram
from ..protocol.coding import largest_message
from ..protocol.options import Options
from ..protocol.stats import Counters
from ..protocol.stream import KEEP_ALIVE, Stream
from ..protocol.terms import Terms
from ..protocol.wire import MEDIA, BadPacketError
from . import wire
from .link import Link, room
from .seal import seals
from .wire import Handshake

FIRST_RETRY, LAST_RETRY = 0.05, 0.5

RESET_SILENCE = 1.5 * KEEP_ALIVE
"""Anyone on the path can forge a RESET, so one counts only if the server is this long silent."""


class UdpClient:
    def __init__(
        self, terms: Terms, options: Options, path: Path, timeout: float, now: float
    ) -> None:
        largest_message(terms, room(terms.mtu))
        self.path = path
        self.stream: Stream | None = None
        self.failure: ConnectError | None = None
        self._terms, self._options, self._timeout = terms, options, timeout
        self._counters = Counters()
        self._session, self._nonce = randbits(32), token_bytes(wire.NONCE_SIZE)
        self._cookie = bytes(wire.COOKIE_SIZE)
        self._hello_at, self._retry, self._give_up_at = now, FIRST_RETRY, now + timeout
        self._link: Link | None = None
        self._responses: list[tuple[int, bytes]] = []
        self._reset_at = inf

    def receive(self, packet: bytes, path: Path, now: float) -> None:
        try:
            if not packet:
                raise BadPacketError("malformed")
            if packet[0] == wire.RESET:
                self._take_reset(packet, now)
            elif packet[0] < MEDIA:
                self._take_answer(Handshake.unpack(packet), now)
            elif self._link and self.stream:
                kind, stamp, body = self._link.open(packet)
                self._reset_at = inf
                if kind == wire.CHALLENGE:
                    self._responses = [(wire.RESPONSE, body)]
                else:
                    self.stream.receive(kind, stamp, body, now)
        except BadPacketError as bad:
            self._counters.rejected[bad.args[0]] += 1

    def poll(self, now: float) -> list[Datagram]:
        if self._link and self.stream:
            if now >= self._reset_at:
                self._reset_at = inf
                self.stream.lose("the server no longer knows the session: it has restarted", now)
            packets, self._responses = self._responses + self.stream.poll(now), []
            return self._link.seal(packets, self.path, now)
        if now >= self._give_up_at and not self.failure:
            self.failure = ConnectError(
                f"no answer from {self.path.address} in {format_time(self._timeout)}; check that "
                "a server listens there and that UDP gets through"
            )
        if self.failure or now < self._hello_at:
            return []
        self._hello_at, self._retry = now + self._retry, min(self._retry * 1.1, LAST_RETRY)
        body = (self._cookie + self._terms.pack()).ljust(wire.MAX_BODY, b"\0")
        return [(Handshake(wire.HELLO, self._session, self._nonce, body).pack(), self.path)]

    @property
    def wake_at(self) -> float:
        if self.stream:
            return min(self.stream.wake_at, inf if self.stream.outcome else self._reset_at)
        return inf if self.failure else min(self._hello_at, self._give_up_at)

    def _take_answer(self, answer: Handshake, now: float) -> None:
        if (answer.session, answer.nonce) != (self._session, self._nonce):
            raise BadPacketError("unknown_session")
        if self.stream or self.failure:
            return
        if answer.kind == wire.RETRY and len(answer.body) == wire.COOKIE_SIZE:
            if not any(self._cookie):
                self._hello_at, self._retry = now, FIRST_RETRY
            self._cookie = answer.body
        elif answer.kind == wire.REFUSE and answer.body:
            self.failure = refusal(answer.body, self.path)
        elif answer.kind == wire.WELCOME and len(answer.body) >= wire.NONCE_SIZE + 2:
            self._open(answer.body, now)
        else:
            raise BadPacketError("malformed")

    def _open(self, welcome: bytes, now: float) -> None:
        nonce, mtu = welcome[: wire.NONCE_SIZE], int.from_bytes(welcome[wire.NONCE_SIZE :][:2])
        link = Link(self._session, *seals(self._nonce, nonce), self._counters)
        try:
            terms = self._options.applied_to(replace(self._terms, mtu=mtu))
            self.stream = Stream(terms, self._options, room(terms.mtu), self._counters, now)
        except ConfigError:
            raise BadPacketError("malformed") from None
        self._link = link

    def _take_reset(self, packet: bytes, now: float) -> None:
        if not self.stream or packet[2:6] != self._session.to_bytes(4):
            raise BadPacketError("unknown_session")
        self._reset_at = now if self.stream.settled else self.stream.heard_at + RESET_SILENCE


def refusal(body: bytes, path: Path) -> ConnectError:
    """The error for a REFUSE: a byte that says whether it is for good, then the reason."""
    reason = "".join(c if c.isprintable() else "?" for c in body[1:].decode("utf-8", "replace"))
    return (RefusedError if body[0] else ConnectError)(f"{path.address} refused: {reason}")
