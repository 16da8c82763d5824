"""The server's end of a QUIC session."""

from collections import Counter
from typing import Any, Protocol

from aioquic.quic import events

from ...bonding.leg import Hub
from ...inputs.address import Path
from ...session import handshake
from ...session.errors import ConnectError
from ...session.handshake import Offer, Refusal, Welcome
from ...session.terms.options import Options
from ...session.wire.packets import MEDIA, VERSION, BadPacketError
from .end import QuicEnd
from .internals import Connection
from .link import Link, room


class Host(Protocol):
    """What a connection needs of the listener that accepted it."""

    rejected: Counter[str]

    def route(self, connection_id: bytes, connection: "QuicAccepted") -> None: ...

    def unroute(self, connection_id: bytes, connection: "QuicAccepted") -> None: ...

    def admit(self, leg: "QuicAccepted", offer: Offer) -> Hub: ...


class QuicAccepted(QuicEnd):
    """Opens on the client's first frame after WELCOME."""

    def __init__(
        self,
        quic: Connection,
        options: Options,
        listener: Host,
        hub: Hub,
        path: Path,
        now: float,
    ) -> None:
        self.ids: set[bytes] = set()
        """The connection ids under which the listener knows it."""
        self._offer: Offer | None = None
        self._link, self._options, self._listener = Link(quic, hub.counters), options, listener
        self._hub = hub
        self._named_after: Path | None = None
        self._first_path, self._give_up_at = path, now + handshake.CONFIRM_TIMEOUT

    @property
    def path(self) -> Path:
        current: Any = self._link.quic.get_peer_address()
        return current if isinstance(current, Path) else self._first_path

    def receive(self, packets: list[bytes], path: Path, now: float) -> None:
        for packet in packets:
            self._link.receive(packet, path, now)
            self._take_events(now)
        if self.strand and path != self._named_after and (current := self.path) == path:
            self.strand.counters.name, self._named_after = str(current.address), current

    @property
    def _handshake_wake_at(self) -> float:
        return self._give_up_at

    def _go_on_with_handshake(self, now: float) -> None:
        if now >= self._give_up_at:
            self.failure = ConnectError("the client did not finish the handshake")

    def _take_event(self, event: events.QuicEvent, now: float) -> None:
        if isinstance(event, events.HandshakeCompleted):
            self._link.bind()
        elif isinstance(event, events.ConnectionIdIssued):
            self._listener.route(event.connection_id, self)
        elif isinstance(event, events.ConnectionIdRetired):
            self._listener.unroute(event.connection_id, self)
        elif isinstance(event, events.ConnectionTerminated):
            reason = f"QUIC ended the connection: {handshake.printable(event.reason_phrase)}"
            self.failure = ConnectError(reason)

    def _take_frame(self, frame: bytes, now: float) -> None:
        if len(frame) < 2 or not self._link.binding:
            raise BadPacketError("malformed")
        if frame[0] >= MEDIA and self._offer:
            if not self.strand:
                self._open(self._offer, now)
            self._link.take_frame(frame, now)
        elif frame[0] != handshake.HELLO:
            raise BadPacketError("malformed")
        elif not self.strand:
            self._link.send_frame(self._answer(frame[1], frame[2:]), now)

    def _open(self, offer: Offer, now: float) -> None:
        terms, ticket = offer
        self._link.open(
            terms,
            self._options,
            lambda options, room: self._hub.attach(terms, options, ticket, room, now),
        )

    def _answer(self, version: int, body: bytes) -> bytes:
        options, binding = self._options, self._link.binding
        try:
            if version != VERSION:
                raise Refusal.of_version(version)
            if not self._offer:
                offer = handshake.read_offer(body, options, binding, room)
                self._hub, self._offer = self._listener.admit(self, offer), offer
                self._link.counters = self._hub.counters
        except Refusal as refusal:
            self._listener.rejected[refusal.reason] += 1
            return bytes([handshake.REFUSE]) + refusal.body[:1000]
        welcome = Welcome(self._offer.terms, self._hub.mark)
        return bytes([handshake.WELCOME]) + handshake.pack_welcome(welcome, options, binding)
