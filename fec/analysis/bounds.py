"""The highest rates that any code can have, from Badr, Patil, Khisti, Tan and Apostolopoulos."""

from fractions import Fraction
from typing import NamedTuple

from ..code import FixedCode


class Bound(NamedTuple):
    rate: Fraction
    source: str


def highest_rate(N: int, B: int, T: int) -> Fraction:
    """Theorem 1: one packet a frame, and a burst of B or any N losses."""
    return Fraction(T + 1 - N, T + 1 - N + B)


def burst_capacity(M: int, B: int, T: int) -> Fraction:
    """Theorem 3: M packets a frame, and a burst of B."""
    b, rest = divmod(B, M)
    if T < b:
        return Fraction(0)
    if rest * (T + b) <= b * M:
        return Fraction(T, T + b)
    if T > b:
        return 1 - Fraction(B, M * (T + b + 1))
    return 1 - Fraction(rest, M)


def bound_for(code: FixedCode) -> Bound | None:
    """For codes with this one's promise and delay. None if it promises nothing."""
    (N, B), M = code.family.promise, code.family.M
    if not B:
        return None
    if M == 1:
        return Bound(highest_rate(N, B, code.piece.reach - 1), "Theorem 1")
    source = "Theorem 3" if N == 1 else "Theorem 3, which counts only the burst"
    return Bound(burst_capacity(M, B, code.layout.delay), source)
