"""A session's packets once the handshake has given it seals."""

from midaslink.fec.wrap import MASK, unwrap

from ..address import Path, header_size
from ..protocol.carrier import Datagram
from ..protocol.options import Options
from ..protocol.stats import Counters
from ..protocol.terms import IP_HEADERS
from ..protocol.wire import BadPacketError, Packet, stamp
from .seal import Checksum, Cipher, Seal
from .wire import HEADER


def room(mtu: int, options: Options) -> int:
    """The longest body that fits the MTU."""
    return mtu - IP_HEADERS - HEADER.size - (Cipher if options.key else Checksum).size


class Link:
    def __init__(self, session: int, outgoing: Seal, incoming: Seal, counters: Counters) -> None:
        self._session, self._outgoing, self._incoming = session, outgoing, incoming
        self._counters = counters

    def seal(self, packets: list[Packet], path: Path, now: float) -> list[Datagram]:
        if not packets:
            return []
        sent_at, size = stamp(now), len(packets) * header_size(path.remote[0])
        close, session, datagrams = self._outgoing.close, self._session, []
        for kind, number, body in packets:
            packet = close(number, HEADER.pack(kind, session, number & MASK, sent_at), body)
            size += len(packet)
            datagrams.append((packet, path))
        self._counters.wire_bytes += size
        return datagrams

    def open(self, packet: bytes, newest: int) -> tuple[int, int, int, bytes]:
        """The kind, number, stamp and body of a sound packet. Raises BadPacketError."""
        if len(packet) < HEADER.size + self._incoming.size:
            raise BadPacketError("malformed")
        kind, _, low, sent_at = HEADER.unpack_from(packet)
        if (number := low if low == newest + 1 else unwrap(low, newest)) < 0:
            raise BadPacketError("corrupt")
        return kind, number, sent_at, self._incoming.open(number, packet)
