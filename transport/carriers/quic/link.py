"""One aioquic connection, driven so that the codes' loss model stays true.

aioquic packs the DATAGRAM frames that wait into one UDP packet, so that one loss would erase
several of the code's packets. Here it is given one frame at a time, and is never made to wait: its
congestion window stays open, and the session's own pacing and back-off take its place.
"""

import logging
from collections.abc import Callable, Iterable
from dataclasses import replace
from hashlib import sha256
from io import StringIO
from math import inf
from struct import Struct
from typing import Any

from aioquic.quic.configuration import SMALLEST_MAX_DATAGRAM_SIZE, QuicConfiguration
from aioquic.quic.congestion.base import QuicCongestionControl, register_congestion_control
from aioquic.quic.packet_builder import QuicSentPacket

from midaslink.fec import ConfigError
from midaslink.fec.wrap import MASK, unwrap

from ...inputs.address import Path, wire_size
from ...session.carrier import Batch
from ...session.stats.counters import Counters
from ...session.strand import Strand
from ...session.terms.options import Options
from ...session.terms.terms import IP_HEADERS, Terms
from ...session.wire.packets import MEDIA, BadPacketError, stamp
from .internals import Connection

ALPN = "midaslink"
ID_SIZE = 8
LONG_HEADER, FIXED_BIT = 0x80, 0x40

ACK_DELAY = 0.02
"""Within the 25 ms that aioquic announces. Left alone it would acknowledge every millisecond."""

LAG = 0.002
"""About what aioquic adds at the two ends when a run of repairs passes."""

HEADER = Struct(">BII")
"""Of a session's frames: kind, packet number, stamp."""

_LARGEST_PACKET = 16_000
_FRAMING = 42  # what aioquic reserves in a packet with one DATAGRAM frame
_USED_FRAMING = _FRAMING - (20 - ID_SIZE)  # it reserves for the longest connection id
_TICK = 2e-6  # its pacer lets a packet go whenever its clock has moved by a microsecond

# aioquic would log each bad packet, and the reasons reach users through our errors.
logging.getLogger("quic").addHandler(logging.NullHandler())


class _OpenWindow(QuicCongestionControl):
    def __init__(self, *, max_datagram_size: int) -> None:
        self.congestion_window = 1 << 40

    def on_packet_sent(self, *, packet: QuicSentPacket) -> None:
        self.bytes_in_flight += packet.sent_bytes

    def on_packet_acked(self, *, now: float, packet: QuicSentPacket) -> None:
        self.bytes_in_flight -= packet.sent_bytes

    def on_packets_expired(self, *, packets: Iterable[QuicSentPacket]) -> None:
        self.bytes_in_flight -= sum(packet.sent_bytes for packet in packets)

    def on_packets_lost(self, *, now: float, packets: Iterable[QuicSentPacket]) -> None:
        self.on_packets_expired(packets=packets)

    def on_persistent_congestion(self) -> None:
        pass

    def on_rtt_measurement(self, *, now: float, rtt: float) -> None:
        pass


register_congestion_control(ALPN, _OpenWindow)


def room(mtu: int, options: Options) -> int:
    """The longest body that fits the MTU."""
    if mtu < (least := SMALLEST_MAX_DATAGRAM_SIZE + IP_HEADERS):
        raise ConfigError(f"QUIC needs an MTU of at least {least}; raise it, or use udp://")
    return packet_size(mtu) - _FRAMING - HEADER.size


def packet_size(mtu: int) -> int:
    return min(mtu - IP_HEADERS, _LARGEST_PACKET)


def configuration(*, is_client: bool) -> QuicConfiguration:
    """The handshake keeps to the size that every path must carry (RFC 9000, section 14)."""
    return QuicConfiguration(
        is_client=is_client,
        alpn_protocols=[ALPN],
        congestion_control_algorithm=ALPN,
        connection_id_length=ID_SIZE,
        idle_timeout=86_400,  # the session has its own
        max_data=0,  # no streams
        max_stream_data=0,
        max_datagram_frame_size=65_535,
        max_datagram_size=SMALLEST_MAX_DATAGRAM_SIZE,
        migrate_to_preferred_address=False,
        secrets_log_file=StringIO(),
    )


class Link:
    def __init__(self, quic: Connection, counters: Counters) -> None:
        self.quic, self.counters = quic, counters
        self.strand: Strand | None = None
        self.binding = b""
        """Set by `bind`."""
        self._clock = self._tend_at = -inf
        self._out: list[Batch] = []
        self._largest = SMALLEST_MAX_DATAGRAM_SIZE
        self._held = 0  # the size of a frame that aioquic has not let out

    @property
    def wake_at(self) -> float:
        return self._tend_at

    def bind(self) -> None:
        """Hash the TLS traffic secrets, which only the two ends of this one connection know.

        aioquic has no keying-material exporter; its key log, kept in memory, gives the same.
        """
        log = self.quic.configuration.secrets_log_file
        assert isinstance(log, StringIO)
        secrets = {line.split()[0]: line.split()[2] for line in log.getvalue().splitlines()}
        both = secrets["CLIENT_TRAFFIC_SECRET_0"] + secrets["SERVER_TRAFFIC_SECRET_0"]
        self.binding = sha256(bytes.fromhex(both)).digest()
        self.quic.configuration.secrets_log_file = None

    def open(self, terms: Terms, options: Options, join: Callable[[Options, int], Strand]) -> None:
        """`join` gets the room. Raises BadPacketError if the peer's QUIC cannot carry a session."""
        self._largest = packet_size(terms.mtu)
        try:
            size = min(room(terms.mtu, options), self._capacity() - HEADER.size)
            self.strand = join(replace(options, carrier_lag=LAG), size)
        except ConfigError:
            raise BadPacketError("malformed") from None

    def receive(self, packet: bytes, path: Any, now: float) -> None:
        if self.strand:
            self.strand.counters.received_bytes += wire_size([packet], path)
        if reason := self.quic.take(packet, path, self._tick(now)):
            self.counters.rejected[reason] += 1
        self._tend_soon(now)

    def take_frame(self, frame: bytes, now: float) -> None:
        """Give the session one of its frames. Raises BadPacketError."""
        if len(frame) < HEADER.size or not self.strand:
            raise BadPacketError("malformed")
        kind, low, sent_at = HEADER.unpack_from(frame)
        number = unwrap(low, self.strand.newest)
        self.strand.receive((kind, number, [frame[HEADER.size :]]), sent_at, now)

    def send_frame(self, frame: bytes, now: float) -> bool:
        """Returns False, and drops the frame, while aioquic holds an earlier one."""
        if self._held:
            return False
        self.quic.review_protection()
        if len(frame) > self._capacity() or self.quic.is_closing():
            return False
        self.quic.send_datagram_frame(frame)
        self._held = len(frame)
        if self.strand:  # or aioquic would fill the packet with its acknowledgements
            self.quic.limit_packets(max(len(frame), HEADER.size + self.strand.room) + _USED_FRAMING)
        self._transmit(now)
        self._tend_soon(now)
        return True

    def poll(self, now: float) -> list[Batch]:
        if now >= self._tend_at or self._held:
            self._tend(now)
        if self.strand:
            self._send_session(self.strand, now)
        batches, self._out = self._out, []
        return batches

    def close(self, now: float) -> list[Batch]:
        self.quic.close()
        self._transmit(now)
        batches, self._out = self._out, []
        return batches

    def _tend(self, now: float) -> None:
        """Let aioquic run its timers and send what it has of its own."""
        self.quic.keep_within_limits(now, in_session=bool(self.strand))
        if self.strand:
            self.strand.carrier_holds(self.quic.size)
        self.quic.handle_timer(self._tick(now))
        self._transmit(now)
        timer = self.quic.get_timer()
        self._tend_at = inf if timer is None else max(timer, now + self._tend_delay)

    def _tend_soon(self, now: float) -> None:
        self._tend_at = min(self._tend_at, now + self._tend_delay)

    @property
    def _tend_delay(self) -> float:
        return ACK_DELAY if self.strand else 0

    def _send_session(self, strand: Strand, now: float) -> None:
        sent_at = stamp(now)
        for kind, first, bodies in strand.take_outgoing():
            for number, body in enumerate(bodies, first):
                sent = self.send_frame(HEADER.pack(kind, number & MASK, sent_at) + body, now)
                if not sent and kind == MEDIA:
                    self.counters.dropped["blocked"] += 1
        strand.block(bool(self._held))

    def _transmit(self, now: float) -> None:
        path: Any
        for packet, path in self.quic.datagrams_to_send(self._tick(now)):
            assert isinstance(path, Path)
            if not self._out or self._out[-1][1] != path:
                self._out.append(([], path))
            self._out[-1][0].append(packet)
            self.counters.wire_bytes += (size := wire_size([packet], path))
            if self.strand:
                self.strand.counters.sent_bytes += size
            if len(packet) > self._held:
                self._held = 0

    def _capacity(self) -> int:
        self.quic.limit_packets(self._largest)
        return self.quic.get_datagram_frame_capacity() or 0

    def _tick(self, now: float) -> float:
        self._clock = max(now, self._clock + _TICK)
        return self._clock
