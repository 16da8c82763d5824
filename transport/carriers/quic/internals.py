"""All that reaches into aioquic's private parts. Importing it checks that they are still there."""

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from typing import Any

import aioquic
from aioquic.buffer import Buffer  # type: ignore[attr-defined]
from aioquic.quic.configuration import SMALLEST_MAX_DATAGRAM_SIZE, QuicConfiguration
from aioquic.quic.connection import QuicConnection
from aioquic.quic.crypto import CryptoError, KeyUnavailableError  # type: ignore[attr-defined]
from aioquic.quic.packet import QuicErrorCode, QuicPacketType, pull_quic_header
from aioquic.quic.recovery import QuicPacketSpace
from aioquic.tls import Epoch

from midaslink.fec import ConfigError

from ...connection.path.ack_tracker import Seen
from .protection import Protection

MAX_UNACKNOWLEDGED, MAX_IN_HANDSHAKE = 4096, 128
"""Records of sent packets. Past that every other one is given up as lost, which costs nothing:
datagrams are never sent again, and the rest still time the path."""

MAX_CLIENT_TLS = 16_384
"""Bytes of a client's TLS messages that may wait behind a gap. aioquic allows 1.5 MiB, and
allocates them for a single packet."""

_OWN_SIZE, _RECORD_SIZE = 200_000, 500  # bytes of a connection, and of a sent packet's record
_UNREAD = "unread"

_NEEDED = (
    *("_packet_number", "_max_datagram_size", "_host_cids", "_cryptos_initial", "_crypto_streams"),
    *("_local_max_streams_bidi.sent", "_local_max_streams_uni.sent", "_loss._on_packets_lost"),
    *("_space.received_packets", "_space.largest_acked_packet", "_space.sent_packets"),
    *("_protection.recv.hp", "_protection.recv.aead", "_protection.send.key_phase", "size"),
)


class Quic(QuicConnection):
    """With a deep window for reordering, our `Protection`, and bounds on what a peer can fill."""

    def __init__(self, **arguments: Any) -> None:
        super().__init__(**arguments)
        self._protection = Protection()
        self._space: Any = QuicPacketSpace()
        self._verdict: str | None = None
        for streams in (self._local_max_streams_bidi, self._local_max_streams_uni):
            streams.value = streams.sent = 0

    @property
    def size(self) -> int:
        """About the bytes of memory that it holds."""
        return _OWN_SIZE + _RECORD_SIZE * len(self._space.sent_packets) + self._waiting_tls

    def take(self, packet: bytes, path: Any, now: float) -> str | None:
        """As `receive_datagram`. Gives the reason if the packet was rejected."""
        self._verdict = _UNREAD
        self.receive_datagram(packet, path, now)
        return self._why_unread(packet) if self._verdict is _UNREAD else self._verdict

    def review_protection(self) -> None:
        """Call this before each frame. Keys and the length of numbers change only here."""
        self._protection.review(self._packet_number, self._space.largest_acked_packet)

    def limit_packets(self, size: int) -> None:
        """A long number comes on top."""
        self._max_datagram_size = max(size, SMALLEST_MAX_DATAGRAM_SIZE) + self._protection.growth

    def keep_within_limits(self, now: float, *, in_session: bool) -> None:
        if self._protection.worn_out:
            self.close(QuicErrorCode.AEAD_LIMIT_REACHED, 0, "its keys have reached their limit")
        if not self.configuration.is_client and self._waiting_tls > MAX_CLIENT_TLS:
            self.close(QuicErrorCode.CRYPTO_BUFFER_EXCEEDED, 0, "too much of TLS is out of order")
            for stream in self._crypto_streams.values():
                stream.receiver._buffer.clear()
        for space in self._spaces.values():
            most = MAX_UNACKNOWLEDGED if in_session and space is self._space else MAX_IN_HANDSHAKE
            while len(space.sent_packets) > most:
                lost = list(space.sent_packets.values())[::2]
                self._loss._on_packets_lost(
                    congestion_event=False, now=now, packets=lost, space=space
                )

    @property
    def _waiting_tls(self) -> int:
        return sum([len(stream.receiver._buffer) for stream in self._crypto_streams.values()])

    def _initialize(self, peer_cid: bytes) -> None:
        """aioquic makes its keys and packet spaces here, and again after a Retry."""
        super()._initialize(peer_cid)
        self._cryptos[Epoch.ONE_RTT] = self._protection = Protection()
        self._space = self._spaces[Epoch.ONE_RTT]
        self._space.received_packets = Seen()
        pair: Any
        for pair in {*self._cryptos.values(), *self._cryptos_initial.values()}:
            seen = self._space.received_packets if pair is self._protection else ()
            pair.decrypt_packet = partial(self._judge, pair.decrypt_packet, seen)

    def _judge(self, decrypt: Callable[..., Any], seen: Seen | tuple[()], *packet: Any) -> Any:
        """A sound handshake has packets that repeat, or come before or after their keys."""
        self._verdict = None
        try:
            _, _, number = opened = decrypt(*packet)
        except CryptoError as error:
            self._verdict = None if isinstance(error, KeyUnavailableError) else "corrupt"
            raise
        if number in seen:
            self._verdict = "duplicate"
        return opened

    def _why_unread(self, packet: bytes) -> str | None:
        try:
            header = pull_quic_header(Buffer(data=packet), len(self.host_cid))
        except ValueError:
            return "malformed"
        if all(each.cid != header.destination_cid for each in self._host_cids):
            return "unknown_session"
        harmless = header.packet_type == QuicPacketType.RETRY or self.is_closing()
        return None if harmless else "malformed"


def check() -> None:
    """Raises ConfigError if aioquic has changed."""
    try:
        connection = Quic(configuration=QuicConfiguration(is_client=True))
        connection.connect(("", 0), 0.0)  # it has no socket
        attrgetter(*_NEEDED)(connection)
        if connection._cryptos[Epoch.ONE_RTT] is not connection._protection:
            raise AttributeError("it does not make its keys in _initialize")
    except (AttributeError, KeyError, TypeError) as error:
        raise ConfigError(
            f"aioquic {aioquic.__version__} has changed a part that QUIC needs here ({error}); "
            "install aioquic 1.9.3, or use udp://"
        ) from error


check()
