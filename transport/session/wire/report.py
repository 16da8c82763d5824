"""The report that each end sends about once a second."""

from typing import NamedTuple

from midaslink.fec.wrap import MASK

from ..stats.counters import Totals
from .packets import REPORT_BODY, BadPacketError, Flags

_COUNTS = 7  # of the fields of Totals; the others are times


class Report(NamedTuple):
    flags: Flags
    echo: int
    """The stamp of the latest packet from the peer."""
    held: float
    """Seconds since that packet arrived."""
    totals: Totals

    def pack(self) -> bytes:
        fields = [*vars(self.totals).values()]
        held, *times = (min(round(time * 1e6), MASK) for time in (self.held, *fields[_COUNTS:]))
        return REPORT_BODY.pack(self.flags, self.echo, held, *fields[:_COUNTS], *times)

    @classmethod
    def unpack(cls, body: bytes) -> "Report":
        """Bytes past the known fields are for later versions, and are ignored."""
        if len(body) < REPORT_BODY.size:
            raise BadPacketError("malformed")
        flags, echo, held, *fields = REPORT_BODY.unpack_from(body)
        totals = Totals(*[*fields[:_COUNTS], *(time / 1e6 for time in fields[_COUNTS:])])
        return cls(Flags(flags & 0x3F), echo, held / 1e6, totals)
