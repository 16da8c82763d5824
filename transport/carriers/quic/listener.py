"""A server's QUIC port. Every client must answer a Retry before it costs any state."""

from collections import Counter
from secrets import token_bytes

from aioquic.buffer import Buffer  # type: ignore[attr-defined]
from aioquic.quic import packet as quic
from aioquic.quic.configuration import SMALLEST_MAX_DATAGRAM_SIZE
from aioquic.quic.retry import TOKEN_LIFETIME, QuicRetryTokenHandler

from ...bonding.leg import Hub, Leg
from ...bonding.server import ServerBond, Sessions
from ...inputs.address import Path
from ...session.carrier import Connection
from ...session.handshake import Offer, Retired
from ...session.terms.options import Options
from ...session.wire.packets import BadPacketError, reset_for
from . import internals
from .accepted import QuicAccepted
from .link import FIXED_BIT, ID_SIZE, LONG_HEADER, configuration, room
from .tls import Identity

MAX_HANDSHAKES = 256
"""Connections beyond the limit on sessions, so that a client can be told why it is refused."""

_VERSIONS = [quic.QuicProtocolVersion.VERSION_1, quic.QuicProtocolVersion.VERSION_2]


class QuicListener:
    def __init__(self, options: Options, identity: Identity, max_sessions: int) -> None:
        room(options.mtu, options)
        self.pin = identity.pin
        self.rejected: Counter[str] = Counter()
        self._options, self._identity, self._max_sessions = options, identity, max_sessions
        self._sessions = Sessions(max_sessions, options, self._dismiss)
        self._tokens = QuicRetryTokenHandler()
        self._routes: dict[bytes, QuicAccepted] = {}
        self._legs: dict[QuicAccepted, bytes] = {}  # with the id that each token named
        self._retired = Retired(TOKEN_LIFETIME)

    def receive(self, packets: list[bytes], path: Path, now: float) -> list[Connection | bytes]:
        takers: list[Connection | bytes] = []
        bond_of = self._sessions.bond_of
        for packet in packets:
            try:
                taker = self._taker(packet, path, now)
            except BadPacketError as bad:
                self.rejected[bad.args[0]] += 1
                continue
            if isinstance(taker, bytes):
                takers.append(taker)
                continue
            takers.append(bond_of[taker])
            taker.receive([packet], path, now)
            takers.append(bond_of[taker])  # another, if it has joined a session
        return takers

    def forget(self, connection: Connection, now: float) -> None:
        assert isinstance(connection, ServerBond)
        self._sessions.forget(connection, now)

    def route(self, connection_id: bytes, connection: QuicAccepted) -> None:
        self._routes[connection_id] = connection
        connection.ids.add(connection_id)

    def unroute(self, connection_id: bytes, connection: QuicAccepted) -> None:
        self._routes.pop(connection_id, None)
        connection.ids.discard(connection_id)

    def admit(self, leg: QuicAccepted, offer: Offer) -> Hub:
        """Raises Refusal."""
        bond = self._sessions.admit(offer, self._sessions.bond_of[leg])
        self._sessions.place(leg, bond)
        return bond.hub

    def _dismiss(self, leg: Leg, now: float) -> None:
        assert isinstance(leg, QuicAccepted)
        for each in list(leg.ids):
            self.unroute(each, leg)
        self._retired.add(self._legs.pop(leg), now)

    def _taker(self, packet: bytes, path: Path, now: float) -> QuicAccepted | bytes:
        if len(packet) <= 1 + ID_SIZE + 16 or not packet[0] & (LONG_HEADER | FIXED_BIT):
            raise BadPacketError("malformed")
        if packet[0] & LONG_HEADER:
            return self._take_long(packet, path, now)
        if known := self._routes.get(packet[1 : 1 + ID_SIZE]):
            return known
        self.rejected["unknown_session"] += 1
        return reset_for(packet)

    def _take_long(self, packet: bytes, path: Path, now: float) -> QuicAccepted | bytes:
        try:
            header = quic.pull_quic_header(Buffer(data=packet), host_cid_length=ID_SIZE)
        except ValueError:
            raise BadPacketError("malformed") from None
        if known := self._routes.get(header.destination_cid):
            return known
        if len(packet) < SMALLEST_MAX_DATAGRAM_SIZE or not header.version:
            raise BadPacketError("unknown_session")
        ids = {"source_cid": header.destination_cid, "destination_cid": header.source_cid}
        if header.version not in _VERSIONS:
            self.rejected["version"] += 1
            return quic.encode_quic_version_negotiation(supported_versions=[*_VERSIONS], **ids)
        if header.packet_type != quic.QuicPacketType.INITIAL:
            raise BadPacketError("unknown_session")
        if not header.token:
            return self._retry(header.version, header, path, now)
        return self._accept(header, path, now)

    def _retry(self, version: int, header: quic.QuicHeader, path: Path, now: float) -> bytes:
        new_id = token_bytes(ID_SIZE)
        return quic.encode_quic_retry(
            version=version,
            source_cid=new_id,
            destination_cid=header.source_cid,
            original_destination_cid=header.destination_cid,
            retry_token=self._tokens.create_token(
                address=path.remote,
                original_destination_connection_id=header.destination_cid,
                retry_source_connection_id=new_id,
                now=now,
            ),
        )

    def _accept(self, header: quic.QuicHeader, path: Path, now: float) -> QuicAccepted:
        named = header.destination_cid
        try:
            original = self._tokens.validate_token(
                address=path.remote, destination_cid=named, token=header.token, now=now
            )
        except ValueError:
            raise BadPacketError("corrupt") from None
        if named in self._retired:
            raise BadPacketError("duplicate")
        unfinished = sum(not leg.strand for leg in self._legs)  # some have joined a session
        if max(len(self._sessions), unfinished) >= self._max_sessions + MAX_HANDSHAKES:
            raise BadPacketError("busy")
        settings = configuration(is_client=False)
        self._identity.configure(settings)
        connection = internals.Connection(
            configuration=settings,
            original_destination_connection_id=original,
            retry_source_connection_id=named,
        )
        bond = self._sessions.new(path)
        accepted = QuicAccepted(connection, self._options, self, bond.hub, path, now)
        self._sessions.place(accepted, bond)
        self._legs[accepted] = named
        self.route(named, accepted)
        self.route(connection.host_cid, accepted)
        return accepted
