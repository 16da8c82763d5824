"""The client's end of a UDP session."""

from itertools import groupby
from math import inf
from operator import itemgetter
from secrets import randbits, token_bytes

from midaslink.fec import ConfigError

from ...inputs.address import Path
from ...session import handshake
from ...session.carrier import Batch
from ...session.errors import ConnectError
from ...session.stats.counters import Counters
from ...session.stream import Stream
from ...session.terms.options import Options
from ...session.terms.terms import Terms
from ...session.wire.packets import MEDIA, RESET, BadPacketError, Run
from . import wire
from .link import Link, room
from .seal import seals
from .wire import Handshake

_KIND = itemgetter(slice(1))


class UdpClient:
    def __init__(
        self, terms: Terms, options: Options, path: Path, timeout: float, now: float
    ) -> None:
        self.path = path
        self.stream: Stream | None = None
        self.failure: ConnectError | None = None
        self._terms, self._options, self._counters = terms, options, Counters()
        self._start_afresh(now)
        self._attempts = handshake.Attempts(timeout, now)
        self._attempts.begin(now)
        self._link: Link | None = None
        self._responses: list[Run] = []

    def receive(self, packets: list[bytes], path: Path, now: float) -> None:
        for kind, alike in groupby(packets, _KIND):
            if not kind or kind[0] < MEDIA:
                for packet in alike:
                    self._take_unsealed(packet, now)
            elif self._link and self.stream:
                self._take_sealed(self._link, self.stream, list(alike), now)

    def poll(self, now: float) -> list[Batch]:
        if self._link and self.stream:
            runs, self._responses = self._responses + self.stream.poll(now), []
            return self._link.seal(runs, self.path, now)
        if now >= self._attempts.give_up_at and not self.failure:
            self.failure = self._attempts.failure("udp", self.path, self._counters.rejected["key"])
        if self.failure or not self._attempts.due(now):
            return []
        if now >= self._afresh_at:
            self._start_afresh(now)
        offer = handshake.offer(self._terms, self._options, self._hello.binding + self._cookie)
        body = (self._cookie + offer).ljust(wire.MAX_BODY, b"\0")
        return [([self._hello._replace(body=body).pack()], self.path)]

    @property
    def wake_at(self) -> float:
        if self.stream:
            return self.stream.wake_at
        return inf if self.failure else min(self._attempts.next_at, self._attempts.give_up_at)

    def _start_afresh(self, now: float) -> None:
        """A server gives up on a handshake after a while, and then takes it for a replay."""
        self._hello = Handshake(handshake.HELLO, randbits(32), token_bytes(wire.NONCE_SIZE), b"")
        self._cookie, self._afresh_at = bytes(wire.COOKIE_SIZE), now + handshake.CONFIRM_TIMEOUT

    def _take_sealed(self, link: Link, stream: Stream, packets: list[bytes], now: float) -> None:
        for run, stamp in link.open(packets, stream.newest):
            try:
                stream.receive(run, stamp, now)
            except BadPacketError as bad:
                self._counters.rejected[bad.args[0]] += 1
                continue
            kind, _, bodies = run
            if kind == wire.CHALLENGE:
                token = bodies[0][: wire.CHALLENGE_SIZE]
                self._responses = [stream.sender.number(wire.RESPONSE, token, now)]

    def _take_unsealed(self, packet: bytes, now: float) -> None:
        try:
            if packet[:1] == bytes([RESET]):
                self._take_reset(packet)
            else:
                self._take_answer(Handshake.unpack(packet), now)
        except BadPacketError as bad:
            self._counters.rejected[bad.args[0]] += 1

    def _take_answer(self, answer: Handshake, now: float) -> None:
        if answer.binding != self._hello.binding:
            raise BadPacketError("unknown_session")
        if self.stream or self.failure:
            return
        if answer.kind == wire.RETRY and len(answer.body) == wire.COOKIE_SIZE:
            if not any(self._cookie):
                self._attempts.begin(now)
            self._cookie = answer.body
        elif answer.kind == handshake.REFUSE:
            self.failure = handshake.read_refusal(answer.body, self.path)
        elif answer.kind == handshake.WELCOME:
            self._open(answer.body[: wire.NONCE_SIZE], answer.body[wire.NONCE_SIZE :], now)
        else:
            raise BadPacketError("malformed")

    def _open(self, nonce: bytes, welcome: bytes, now: float) -> None:
        hello, options = self._hello, self._options
        terms = handshake.read_welcome(welcome, self._terms, options, hello.binding + nonce)
        outgoing, incoming = seals(options.key, hello.nonce + nonce)
        try:
            self.stream = Stream(terms, options, room(terms.mtu, options), self._counters, now)
        except ConfigError:
            raise BadPacketError("malformed") from None
        self._link = Link(hello.session, outgoing, incoming, self._counters)

    def _take_reset(self, packet: bytes) -> None:
        if not self.stream or packet[2:6] != self._hello.session.to_bytes(4):
            raise BadPacketError("unknown_session")
        self.stream.take_reset()
