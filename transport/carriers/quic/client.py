"""The client's end of a QUIC path."""

from math import inf
from typing import Any

from aioquic.quic import events
from aioquic.quic.packet import QuicErrorCode
from aioquic.tls import AlertDescription

from ...connection.errors import ConnectError, RefusedError
from ...connection.first_release import padded_initials
from ...connection.parameters.parameters import Options
from ...connection.wire.packets import MEDIA, RESET, VERSION, BadPacketError
from ...endpoint import handshake
from ...endpoint.address import Peer
from ...endpoint.endpoint import Batch, Endpoint
from ...endpoint.handshake import Offer
from .carrier import ID_SIZE, LONG_HEADER, QuicCarrier, configuration, packet_size
from .internals import Quic
from .tls import Trust

REDIAL_AFTER = 2.0
"""Seconds of silence after which the handshake starts afresh, before QUIC's back-off grows long."""

_CERTIFICATE_ALERTS = {
    QuicErrorCode.CRYPTO_ERROR + alert for alert in AlertDescription if "cert" in alert.name
}


class QuicClient(QuicCarrier):
    def __init__(
        self,
        trust: Trust,
        endpoint: Endpoint,
        offer: Offer,
        options: Options,
        peer: Peer,
        timeout: float,
        now: float,
    ) -> None:
        super().__init__(endpoint, options)
        self.peer, self._offer, self._trust = peer, offer, trust
        self._retries, self._server_id = handshake.Retries(timeout, now), b""
        self._dial(now)

    def receive(self, packets: list[bytes], peer: Peer, now: float) -> None:
        for packet in packets:
            if packet[:1] != bytes([RESET]):
                self._redial_at = now + REDIAL_AFTER
                self._take_packet(packet, self.peer, now)
            elif self.path and packet[2 : 2 + ID_SIZE] == self._server_id:
                self.reset_at = now

    def poll(self, now: float) -> list[Batch]:
        batches = super().poll(now)
        if batches and not (packet := batches[-1][0][-1])[0] & LONG_HEADER:
            self._server_id = packet[1 : 1 + ID_SIZE]  # which a RESET must quote
        if not self._binding and not self._endpoint.connection:
            size = packet_size(self._offer.params.mtu)
            batches = [(padded_initials(packets, size), peer) for packets, peer in batches]
        return batches

    @property
    def _handshake_wake_at(self) -> float:
        return min(self._retries.next_at, self._retries.give_up_at, self._redial_at)

    def _dial(self, now: float) -> None:
        settings = configuration(is_client=True)
        self._trust.configure(settings)
        self._start(Quic(configuration=settings))
        address: Any = self.peer
        self._quic.connect(address, now)
        self._redial_at, self._retries.next_at = now + REDIAL_AFTER, inf

    def _go_on_with_handshake(self, now: float) -> None:
        if now >= self._retries.give_up_at:
            self.failure = self._retries.failure("quic", self.peer, self._counters.rejected["key"])
        elif now >= self._redial_at:
            self._dial(now)
        elif self._retries.due(now):
            offer = handshake.pack_offer(self._offer, self._options, self._binding)
            self._send_frame(bytes([handshake.HELLO, VERSION]) + offer, now)

    def _take_event(self, event: events.QuicEvent, now: float) -> None:
        if isinstance(event, events.HandshakeCompleted):
            if problem := self._trust.problem_with(event.peer_certificates):
                self.failure = RefusedError(f"{self.peer.address}: {problem}")
            else:
                self._bind()
                self._retries.begin(now)
        elif isinstance(event, events.ConnectionTerminated):
            self._take_end(event)

    def _take_frame(self, frame: bytes, now: float) -> None:
        if not frame or not self._binding:
            raise BadPacketError("malformed")
        if frame[0] >= MEDIA:
            self._deliver(frame, now)
        elif self.path or self.failure:
            return
        elif frame[0] == handshake.REFUSE:
            self.failure = handshake.read_refusal(frame[1:], self.peer)
        elif frame[0] == handshake.WELCOME:
            self._take_welcome(frame[1:], now)

    def _take_welcome(self, body: bytes, now: float) -> None:
        welcome = handshake.read_welcome(body, self._offer.params, self._options, self._binding)
        try:
            self._open(welcome, self._offer.token, now)
        except ConnectError as error:
            self.failure = error

    def _take_end(self, event: events.ConnectionTerminated) -> None:
        reason = handshake.printable(event.reason_phrase) or f"error {event.error_code:#x}"
        if self.path:
            self.failure = ConnectError(f"QUIC ended the connection: {reason}")
        elif event.error_code in _CERTIFICATE_ALERTS:
            self.failure = RefusedError(
                f"the certificate of {self.peer.address} is not trusted ({reason}); "
                "give the pin that the server printed, or a CA file"
            )
        elif not self.failure:
            self.failure = ConnectError(
                f"QUIC's handshake with {self.peer.address} failed: {reason}"
            )
