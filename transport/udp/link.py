"""A session's packets once the handshake has given it seals."""

from midaslink.fec.wrap import MASK, unwrap

from ..address import Path
from ..protocol.carrier import Datagram
from ..protocol.numbers import PacketNumbers
from ..protocol.options import Options
from ..protocol.stats import Counters
from ..protocol.terms import IP_HEADERS
from ..protocol.wire import BadPacketError, stamp
from .seal import Checksum, Cipher, Seal
from .wire import HEADER


def room(mtu: int, options: Options) -> int:
    """The longest body that fits the MTU."""
    return mtu - IP_HEADERS - HEADER.size - (Cipher if options.key else Checksum).size


class Link:
    def __init__(self, session: int, outgoing: Seal, incoming: Seal, counters: Counters) -> None:
        self.arrived = PacketNumbers(counters)
        self.next_number = 0
        self._session, self._outgoing, self._incoming = session, outgoing, incoming
        self._counters = counters

    def seal(self, packets: list[tuple[int, bytes]], path: Path, now: float) -> list[Datagram]:
        if not packets:
            return []
        sent_at, size = stamp(now), len(packets) * path.header_size
        datagrams = []
        for number, (kind, body) in enumerate(packets, self.next_number):
            header = HEADER.pack(kind, self._session, number & MASK, sent_at)
            packet = self._outgoing.close(number, header, body)
            size += len(packet)
            datagrams.append((packet, path))
        self.next_number += len(packets)
        self._counters.wire_bytes += size
        return datagrams

    def open(self, packet: bytes) -> tuple[int, int, bytes]:
        """The kind, stamp and body of a sound packet not seen before. Raises BadPacketError."""
        if len(packet) < HEADER.size + self._incoming.size:
            raise BadPacketError("malformed")
        kind, _, low, sent_at = HEADER.unpack_from(packet)
        number = unwrap(low, self.arrived.newest)
        if number < 0:
            raise BadPacketError("corrupt")
        body = self._incoming.open(number, packet)
        self.arrived.admit(number)
        return kind, sent_at, body
