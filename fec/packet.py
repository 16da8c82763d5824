"""The packet of a fixed code: a header, the frame's own bytes, then repairs of equal length."""

from struct import Struct

HEADER = Struct(">QHHH")
"""The packet's number in the stream, the symbol size, the repairs' symbol size, a check."""

MAX_NUMBER = 1 << 44


def check(fingerprint: int, number: int, size: int, source: int, repairs: int) -> int:
    """Ties a header to its code and to the lengths of the two parts. It does not cover them."""
    return (fingerprint + number + 3 * size + 5 * source + 7 * repairs) % 65521
