"""The report that each end sends about once a second."""

import struct
from typing import NamedTuple

from midaslink.fec.wrap import MASK

from ..stats.counters import Totals
from .channels import MAX_CHANNELS
from .diagnosis import Diagnosis
from .packets import REPORT_BODY, BadPacketError, Flags

_COUNTS = 7  # of the fields of Totals; the others are times
_EXTENSION = struct.Struct(">HB")  # the greeting's length, how many further channels


class Report(NamedTuple):
    flags: Flags
    echo: int
    """The stamp of the latest packet from the peer."""
    held: float
    """Seconds since that packet arrived."""
    totals: Totals
    greeting: bytes = b""
    further: tuple[int, ...] = ()
    """The messages sent on each channel after the first."""
    diagnosis: Diagnosis = Diagnosis()

    @property
    def counts(self) -> tuple[int, ...]:
        """The messages sent on each channel."""
        return self.totals.sent - sum(self.further), *self.further

    def pack(self) -> bytes:
        fields = [*vars(self.totals).values()]
        held, *times = (min(round(time * 1e6), MASK) for time in (self.held, *fields[_COUNTS:]))
        flags, extension = self.flags, b""
        diagnosis = b"" if self.greeting else self.diagnosis.pack()  # both might not fit
        if self.greeting or self.further or diagnosis:
            flags |= Flags.EXTENDED
            extension = _EXTENSION.pack(len(self.greeting), len(self.further)) + self.greeting
            extension += struct.pack(f">{len(self.further)}Q", *self.further) + diagnosis
        return REPORT_BODY.pack(flags, self.echo, held, *fields[:_COUNTS], *times) + extension

    @classmethod
    def unpack(cls, body: bytes) -> "Report":
        """Bytes past the known fields are for later versions, and are ignored."""
        greeting, further, diagnosis = b"", [], Diagnosis()
        try:
            flags, echo, held, *fields = REPORT_BODY.unpack_from(body)
            if flags & Flags.EXTENDED:
                layout = ">{}s{}Q".format(*_EXTENSION.unpack_from(body, REPORT_BODY.size))
                start = REPORT_BODY.size + _EXTENSION.size
                greeting, *further = struct.unpack_from(layout, body, start)
                diagnosis = Diagnosis.unpack(body[start + struct.calcsize(layout) :])
        except struct.error:
            raise BadPacketError("malformed") from None
        totals = Totals(*[*fields[:_COUNTS], *(time / 1e6 for time in fields[_COUNTS:])])
        if len(further) >= MAX_CHANNELS or sum(further) > totals.sent:
            raise BadPacketError("malformed")
        return cls(Flags(flags), echo, held / 1e6, totals, greeting, tuple(further), diagnosis)
