"""What a receiver tells the sender. Either packet may be lost, so the next repeats what matters."""

from struct import Struct
from typing import NamedTuple

from midaslink.fec.wrap import MASK

from .packets import BadPacketError

RECENT_OUTAGES = 3
MAX_RANGES = 64

_FEEDBACK = Struct(f">7I{RECENT_OUTAGES}I")
_RANGE = Struct(">IH")


class Feedback(NamedTuple):
    """The four counts are running totals, and wrap at 32 bits."""

    received: int
    lost: int
    isolated: int
    """Lost packets outside outages."""
    outages: int
    transit: int
    """The least (arrival - stamp) of late, in microseconds. Only its changes mean anything."""
    jitter: int
    """How much greater the greatest was."""
    queue_rate: int
    """Bytes a second that arrive while a queue stands on the path; zero without one."""
    recent: tuple[float, ...]
    """The seconds that the latest outages lasted, newest first."""

    def pack(self) -> bytes:
        *counts, recent = self
        lengths = [min(round(each * 1e6), MASK) for each in recent] + [0] * RECENT_OUTAGES
        return _FEEDBACK.pack(*(count & MASK for count in counts), *lengths[:RECENT_OUTAGES])

    @classmethod
    def unpack(cls, body: bytes) -> "Feedback":
        if len(body) < _FEEDBACK.size:
            raise BadPacketError("malformed")
        values = _FEEDBACK.unpack_from(body)
        return cls._make([*values[:7], tuple(each / 1e6 for each in values[7:])])


def pack_request(ranges: list[range]) -> bytes:
    """The newest ranges, if they are too many."""
    tails = (each[-0xFFFF:] for each in ranges[-MAX_RANGES:])
    return b"".join(_RANGE.pack(each.start & MASK, len(each)) for each in tails)


def unpack_request(body: bytes) -> list[tuple[int, int]]:
    """The low bits of each range's first number, and its length."""
    if len(body) % _RANGE.size or len(body) > MAX_RANGES * _RANGE.size:
        raise BadPacketError("malformed")
    return list(_RANGE.iter_unpack(body))
