"""A session's packets once the handshake has given it seals."""

from ...inputs.address import Path, wire_size
from ...session.carrier import Batch
from ...session.stats.counters import Counters
from ...session.strand import Strand
from ...session.terms.options import Options
from ...session.terms.terms import IP_HEADERS
from .seal import Checksum, Cipher, Seal
from .sealer import Sealer
from .wire import HEADER


def room(mtu: int, options: Options) -> int:
    """The longest body that fits the MTU."""
    return mtu - IP_HEADERS - HEADER.size - (Cipher if options.key else Checksum).size


class Link:
    def __init__(self, session: int, outgoing: Seal, incoming: Seal, counters: Counters) -> None:
        sealer = Sealer(session, outgoing, incoming, counters.rejected)
        self.packets, self.open = sealer.close, sealer.open
        self._counters = counters

    def flush(self, strand: Strand, path: Path, now: float) -> Batch:
        """Take all that the strand has to send."""
        packets = self.packets(strand.outgoing, now)
        strand.outgoing.clear()
        return self.counted(packets, strand, path)

    def counted(self, packets: list[bytes], strand: Strand, path: Path) -> Batch:
        self._counters.wire_bytes += (size := wire_size(packets, path))
        strand.counters.sent_bytes += size
        return packets, path
