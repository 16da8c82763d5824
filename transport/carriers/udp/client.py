"""The client's end of a UDP session."""

from itertools import groupby
from math import inf
from operator import itemgetter
from secrets import randbits, token_bytes

from ...bonding.joining import Joining
from ...inputs.address import Path, wire_size
from ...session import handshake
from ...session.carrier import Batch
from ...session.errors import ConnectError
from ...session.strand import Strand
from ...session.wire.packets import MEDIA, RESET, BadPacketError
from . import wire
from .link import Link, room
from .seal import seals
from .wire import Handshake

_KIND = itemgetter(slice(1))


class UdpClient:
    def __init__(self, joining: Joining, now: float) -> None:
        self.path = joining.path
        self.strand: Strand | None = None
        self.failure: ConnectError | None = None
        self._joining, self._options, self._counters = joining, joining.options, joining.counters
        self._start_afresh(now)
        self._attempts = handshake.Attempts(joining.timeout, now)
        self._attempts.begin(now)
        self.link: Link | None = None

    def receive(self, packets: list[bytes], path: Path, now: float) -> None:
        for kind, alike in groupby(packets, _KIND):
            if not kind or kind[0] < MEDIA:
                for packet in alike:
                    self._take_unsealed(packet, now)
            elif self.link and self.strand:
                self._take_sealed(self.link, self.strand, list(alike), now)

    def poll(self, now: float) -> list[Batch]:
        if self.link and (strand := self.strand):
            return [self.link.flush(strand, self.path, now)] if strand.outgoing else []
        if now >= self._attempts.give_up_at and not self.failure:
            self.failure = self._attempts.failure("udp", self.path, self._counters.rejected["key"])
        if self.failure or not self._attempts.due(now):
            return []
        if now >= self._afresh_at:
            self._start_afresh(now)
        binding = self._hello.binding + self._cookie
        offer = handshake.pack_offer(self._joining.offer, self._options, binding)
        body = (self._cookie + offer).ljust(wire.MAX_BODY, b"\0")
        return [([self._hello._replace(body=body).pack()], self.path)]

    @property
    def wake_at(self) -> float:
        return inf if self.strand else min(self._attempts.next_at, self._attempts.give_up_at)

    def close(self, now: float) -> list[Batch]:
        return []

    def _start_afresh(self, now: float) -> None:
        """A server gives up on a handshake after a while, and then takes it for a replay."""
        self._hello = Handshake(handshake.HELLO, randbits(32), token_bytes(wire.NONCE_SIZE), b"")
        self._cookie, self._afresh_at = bytes(wire.COOKIE_SIZE), now + handshake.CONFIRM_TIMEOUT

    def _take_sealed(self, link: Link, strand: Strand, packets: list[bytes], now: float) -> None:
        strand.counters.received_bytes += wire_size(packets, self.path)
        for run, stamp in link.open(packets, strand.newest):
            try:
                strand.receive(run, stamp, now)
            except BadPacketError as bad:
                self._counters.rejected[bad.args[0]] += 1
                continue
            kind, _, bodies = run
            if kind == wire.CHALLENGE:
                strand.tell(wire.RESPONSE, bodies[0][: wire.CHALLENGE_SIZE], now)

    def _take_unsealed(self, packet: bytes, now: float) -> None:
        try:
            if packet[:1] == bytes([RESET]):
                self._take_reset(packet, now)
            else:
                self._take_answer(Handshake.unpack(packet), now)
        except BadPacketError as bad:
            self._counters.rejected[bad.args[0]] += 1

    def _take_answer(self, answer: Handshake, now: float) -> None:
        if answer.binding != self._hello.binding:
            raise BadPacketError("unknown_session")
        if self.strand or self.failure:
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

    def _open(self, nonce: bytes, body: bytes, now: float) -> None:
        hello, options, joining = self._hello, self._options, self._joining
        welcome = handshake.read_welcome(body, joining.offer.terms, options, hello.binding + nonce)
        try:
            self.strand = joining.join(welcome, options, room(welcome.terms.mtu, options), now)
        except ConnectError as error:
            self.failure = error
            return
        outgoing, incoming = seals(options.key, hello.nonce + nonce)
        self.link = Link(hello.session, outgoing, incoming, self._counters)

    def _take_reset(self, packet: bytes, now: float) -> None:
        if not self.strand or packet[2:6] != self._hello.session.to_bytes(4):
            raise BadPacketError("unknown_session")
        self._joining.reset_at = now
