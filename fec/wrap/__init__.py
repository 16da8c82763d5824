"""Counters travel as their low 32 bits."""

MASK = 0xFFFF_FFFF
_HALF = 0x8000_0000


def unwrap(low: int, near: int) -> int:
    """The number with these low bits that lies closest to `near`."""
    return near + ((low - near + _HALF) & MASK) - _HALF
