"""The most that a code really repairs, found by running its decoder."""

from dataclasses import dataclass

from ..code import FixedCode
from ..verify import recovers_first_frames, scattered, worst_bursts


@dataclass(frozen=True)
class Measured:
    """In the paper's terms, the column span is `burst` + 1 and the distance `isolated` + 1."""

    burst: int
    isolated: int
    exhaustive: bool
    """Otherwise `isolated` is only an upper limit: one more loss was seen to fail."""


def measure(code: FixedCode) -> Measured:
    layout, (isolated, burst) = code.piece, code.family.promise
    while all(recovers_first_frames(layout, each) for each in worst_bursts(layout, burst + 1)):
        burst += 1
    isolated = max(isolated, min(burst, 1))
    exhaustive = isolated < 2 or scattered(layout, isolated)[2]
    while isolated < burst:
        patterns, _, complete = scattered(layout, isolated + 1)
        if not all(recovers_first_frames(layout, pattern) for pattern in patterns):
            break
        isolated, exhaustive = isolated + 1, complete
    return Measured(burst, isolated, exhaustive)
