"""The report that each end sends about once a second."""

from typing import NamedTuple

from midaslink.fec.wrap import MASK

from .stats import Totals
from .wire import REPORT_BODY, BadPacketError, Flags


class Report(NamedTuple):
    flags: Flags
    echo: int
    """The stamp of the latest packet from the peer."""
    held: float
    """Seconds since that packet arrived."""
    totals: Totals

    def pack(self) -> bytes:
        *counts, p50, p95, p99 = vars(self.totals).values()
        held, *delays = (min(round(time * 1e6), MASK) for time in (self.held, p50, p95, p99))
        return REPORT_BODY.pack(self.flags, self.echo, held, *counts, *delays)

    @classmethod
    def unpack(cls, body: bytes) -> "Report":
        """Bytes past the known fields are for later versions, and are ignored."""
        if len(body) < REPORT_BODY.size:
            raise BadPacketError("malformed")
        flags, echo, held, *counts, p50, p95, p99 = REPORT_BODY.unpack_from(body)
        totals = Totals(*[*counts, p50 / 1e6, p95 / 1e6, p99 / 1e6])
        return cls(Flags(flags & 0x1F), echo, held / 1e6, totals)
