"""The client's end of a QUIC session."""

from math import inf
from typing import Any

from aioquic.quic import events
from aioquic.quic.packet import QuicErrorCode
from aioquic.tls import AlertDescription

from ...bonding.joining import Joining
from ...inputs.address import Path
from ...session import handshake
from ...session.carrier import Batch
from ...session.errors import ConnectError, RefusedError
from ...session.first_release import padded_initials
from ...session.wire.packets import MEDIA, RESET, VERSION, BadPacketError
from .end import QuicEnd
from .internals import Connection
from .link import ID_SIZE, LONG_HEADER, Link, configuration, packet_size
from .tls import Trust

REDIAL_AFTER = 2.0
"""Seconds of silence after which the handshake starts afresh, before QUIC's back-off grows long."""

_CERTIFICATE_ALERTS = {
    QuicErrorCode.CRYPTO_ERROR + alert for alert in AlertDescription if "cert" in alert.name
}


class QuicClient(QuicEnd):
    def __init__(self, trust: Trust, joining: Joining, now: float) -> None:
        self.path, self._joining, self._trust = joining.path, joining, trust
        self._terms, self._options = joining.offer.terms, joining.options
        self._counters, self._attempts = joining.counters, handshake.Attempts(joining.timeout, now)
        self._server_id = b""
        self._dial(now)

    def receive(self, packets: list[bytes], path: Path, now: float) -> None:
        for packet in packets:
            if packet[:1] != bytes([RESET]):
                self._redial_at = now + REDIAL_AFTER
                self._link.receive(packet, self.path, now)
                self._take_events(now)
            elif self.strand and packet[2 : 2 + ID_SIZE] == self._server_id:
                self._joining.reset_at = now

    def poll(self, now: float) -> list[Batch]:
        batches = super().poll(now)
        if batches and not (packet := batches[-1][0][-1])[0] & LONG_HEADER:
            self._server_id = packet[1 : 1 + ID_SIZE]  # which a RESET must quote
        if not self._link.binding and self._joining.is_first:
            size = packet_size(self._terms.mtu)
            batches = [(padded_initials(packets, size), path) for packets, path in batches]
        return batches

    @property
    def _handshake_wake_at(self) -> float:
        return min(self._attempts.next_at, self._attempts.give_up_at, self._redial_at)

    def _dial(self, now: float) -> None:
        settings = configuration(is_client=True)
        self._trust.configure(settings)
        self._link = Link(Connection(configuration=settings), self._counters)
        address: Any = self.path
        self._link.quic.connect(address, now)
        self._redial_at, self._attempts.next_at = now + REDIAL_AFTER, inf

    def _go_on_with_handshake(self, now: float) -> None:
        if now >= self._attempts.give_up_at:
            self.failure = self._attempts.failure("quic", self.path, self._counters.rejected["key"])
        elif now >= self._redial_at:
            self._dial(now)
        elif self._attempts.due(now):
            offer = handshake.pack_offer(self._joining.offer, self._options, self._link.binding)
            self._link.send_frame(bytes([handshake.HELLO, VERSION]) + offer, now)

    def _take_event(self, event: events.QuicEvent, now: float) -> None:
        if isinstance(event, events.HandshakeCompleted):
            if problem := self._trust.problem_with(event.peer_certificates):
                self.failure = RefusedError(f"{self.path.address}: {problem}")
            else:
                self._link.bind()
                self._attempts.begin(now)
        elif isinstance(event, events.ConnectionTerminated):
            self._take_end(event)

    def _take_frame(self, frame: bytes, now: float) -> None:
        if not frame or not self._link.binding:
            raise BadPacketError("malformed")
        if frame[0] >= MEDIA:
            self._link.take_frame(frame, now)
        elif self.strand or self.failure:
            return
        elif frame[0] == handshake.REFUSE:
            self.failure = handshake.read_refusal(frame[1:], self.path)
        elif frame[0] == handshake.WELCOME:
            self._open(frame[1:], now)

    def _open(self, body: bytes, now: float) -> None:
        welcome = handshake.read_welcome(body, self._terms, self._options, self._link.binding)
        try:
            self._link.open(
                welcome.terms,
                self._options,
                lambda options, room: self._joining.join(welcome, options, room, now),
            )
        except ConnectError as error:
            self.failure = error

    def _take_end(self, event: events.ConnectionTerminated) -> None:
        reason = handshake.printable(event.reason_phrase) or f"error {event.error_code:#x}"
        if self.strand:
            self.failure = ConnectError(f"QUIC ended the connection: {reason}")
        elif event.error_code in _CERTIFICATE_ALERTS:
            self.failure = RefusedError(
                f"the certificate of {self.path.address} is not trusted ({reason}); "
                "give the pin that the server printed, or a CA file"
            )
        elif not self.failure:
            self.failure = ConnectError(
                f"QUIC's handshake with {self.path.address} failed: {reason}"
            )
