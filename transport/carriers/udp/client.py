"""The client's end of a UDP path."""

from math import inf
from secrets import randbits, token_bytes

from ...connection.errors import ConnectError
from ...connection.parameters.parameters import Options
from ...connection.path.path import Path
from ...connection.wire.packets import MEDIA, RESET, BadPacketError
from ...endpoint import handshake
from ...endpoint.address import Peer, wire_size
from ...endpoint.endpoint import Batch, Carrier, Endpoint, counted
from ...endpoint.handshake import Offer
from . import packets as wire
from .packets import Handshake, Sealer, room, seals


class UdpClient(Carrier):
    _sealer: Sealer

    def __init__(
        self,
        endpoint: Endpoint,
        offer: Offer,
        options: Options,
        peer: Peer,
        timeout: float,
        now: float,
    ) -> None:
        super().__init__(endpoint)
        self.peer, self.wake_at, self._offer, self._options = peer, now, offer, options
        self._start_afresh(now)
        self._retries = handshake.Retries(timeout, now)
        self._retries.begin(now)

    def receive(self, packets: list[bytes], peer: Peer, now: float) -> None:
        for start, alike in wire.by_kind_and_session(packets):
            if not start or start[0] < MEDIA:
                for packet in alike:
                    self._take_unsealed(packet, now)
            elif self.path:
                self._take_sealed(self.path, alike, now)

    def poll(self, now: float) -> list[Batch]:
        if path := self.path:
            if not (runs := self._connection.poll_transmit(path)):
                return []
            return [counted(self._sealer.close(runs, now), self.peer, path, self._counters)]
        retries = self._retries
        if now >= retries.give_up_at and not self.failure:
            self.failure = retries.failure("udp", self.peer, self._counters.rejected["key"])
        if self.failure or not retries.due(now):
            return []
        self.wake_at = min(retries.next_at, retries.give_up_at)
        if now >= self._afresh_at:
            self._start_afresh(now)
        binding = self._hello.binding + self._cookie
        offer = handshake.pack_offer(self._offer, self._options, binding)
        body = (self._cookie + offer).ljust(wire.MAX_BODY, b"\0")
        return [([self._hello._replace(body=body).pack()], self.peer)]

    def _start_afresh(self, now: float) -> None:
        """A server gives up on a handshake after a while, and then takes it for a replay."""
        self._hello = Handshake(handshake.HELLO, randbits(32), token_bytes(wire.NONCE_SIZE), b"")
        self._cookie, self._afresh_at = bytes(wire.COOKIE_SIZE), now + handshake.CONFIRM_TIMEOUT

    def _take_sealed(self, path: Path, packets: list[bytes], now: float) -> None:
        path.counters.received_bytes += wire_size(packets, self.peer)
        for run, stamp in self._sealer.open(packets, path.arrivals.newest):
            try:
                self._connection.receive(path, run, stamp, now)
            except BadPacketError as bad:
                self._counters.rejected[bad.args[0]] += 1
                continue
            kind, _, bodies = run
            if kind == wire.CHALLENGE:
                response = bodies[0][: wire.CHALLENGE_SIZE]
                self._connection.send_control(path, wire.RESPONSE, response, now)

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
        if self.path or self.failure:
            return
        if answer.kind == wire.RETRY and len(answer.body) == wire.COOKIE_SIZE:
            if not any(self._cookie):
                self._retries.begin(now)
                self.wake_at = now
            self._cookie = answer.body
        elif answer.kind == handshake.REFUSE:
            self.failure = handshake.read_refusal(answer.body, self.peer)
        elif answer.kind == handshake.WELCOME:
            self._open(answer.body[: wire.NONCE_SIZE], answer.body[wire.NONCE_SIZE :], now)
        else:
            raise BadPacketError("malformed")

    def _open(self, nonce: bytes, body: bytes, now: float) -> None:
        hello, options, (params, token) = self._hello, self._options, self._offer
        welcome = handshake.read_welcome(body, params, options, hello.binding + nonce)
        try:
            self._join(welcome, token, options, room(welcome.params.mtu, options), now)
        except ConnectError as error:
            self.failure = error
            return
        outgoing, incoming = seals(options.key, hello.nonce + nonce)
        self._sealer = Sealer(hello.session, outgoing, incoming, self._counters.rejected)
        self.wake_at = inf

    def _take_reset(self, packet: bytes, now: float) -> None:
        if not self.path or packet[2:6] != self._hello.session.to_bytes(4):
            raise BadPacketError("unknown_session")
        self.reset_at = now
