"""What a bottleneck can carry as time passes.

Each kind is a curve of bytes over time, and its inverse. So a packet's turn is found by one search,
however long the link has been idle or will stay closed.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate, pairwise
from math import ceil, inf
from typing import Protocol

from midaslink.fec import ConfigError

SLOT_BYTES = 1500
"""What one line of a Mahimahi trace lets through."""

MAX_STEPS = 10_000
"""More than anyone types. A longer history belongs in a trace."""

_ROUNDING = 1e-6  # ms; a packet that comes at a slot's very time must not miss it


class Capacity(Protocol):
    @property
    def lap(self) -> float:
        """The seconds after which it repeats."""

    def bytes_before(self, time: float) -> float:
        """How many could have crossed before this time."""

    def time_for(self, total: float) -> float:
        """The first time by which so many could have crossed."""


@dataclass(frozen=True)
class ConstantRate:
    rate: float
    lap = 0.0

    def bytes_before(self, time: float) -> float:
        return time * self.rate / 8

    def time_for(self, total: float) -> float:
        return total * 8 / self.rate


@dataclass(frozen=True)
class RateCurve:
    """A rate that holds from each time to the next, gone through again and again."""

    times: Sequence[float] = field(repr=False, hash=False)
    totals: Sequence[float] = field(repr=False, hash=False)
    """The bytes by each time. Both start at zero."""

    @property
    def lap(self) -> float:
        return self.times[-1]

    def bytes_before(self, time: float) -> float:
        laps, rest = divmod(time, self.lap)
        step = bisect_right(self.times, rest, hi=len(self.times) - 1) - 1
        return laps * self.totals[-1] + _between(rest, step, self.times, self.totals)

    def time_for(self, total: float) -> float:
        laps, rest = divmod(total, self.totals[-1])
        if not rest:  # the last byte of a lap does not wait for the closed steps that follow it
            laps, rest = laps - 1, self.totals[-1]
        step = bisect_left(self.totals, rest) - 1
        return laps * self.lap + _between(rest, step, self.totals, self.times)


def _between(value: float, step: int, known: Sequence[float], wanted: Sequence[float]) -> float:
    share = (value - known[step]) / (known[step + 1] - known[step])
    return wanted[step] + share * (wanted[step + 1] - wanted[step])


class RateSteps(RateCurve):
    def __init__(self, steps: Sequence[tuple[float, float]]) -> None:
        """Each is (seconds, bit/s)."""
        if len(steps) > MAX_STEPS:
            raise ConfigError(f"there are more than the limit of {MAX_STEPS:,} steps; use a trace")
        if not all(0 < seconds < inf and 0 <= rate < inf for seconds, rate in steps):
            raise ConfigError("each step needs a time above zero, and a rate of zero or more")
        if not any(rate for _, rate in steps):
            raise ConfigError("one step must have a rate above zero; for a dead link use loss 100%")
        super().__init__(
            (0.0, *accumulate(seconds for seconds, _ in steps)),
            (0.0, *accumulate(seconds * rate / 8 for seconds, rate in steps)),
        )


@dataclass(frozen=True)
class RateTrace:
    """Mahimahi's model: packets share slots, and what a slot does not carry is gone."""

    slots: Sequence[int] = field(repr=False, hash=False)
    """The milliseconds at which SLOT_BYTES may cross. The last is also the length of a lap."""
    start: float = 0.0
    """Seconds into the trace at which the link begins."""

    def __post_init__(self) -> None:
        if not len(self.slots) or self.slots[-1] <= 0:
            raise ConfigError("a rate trace must end at a time above zero")
        if self.slots[0] < 0 or any(early > late for early, late in pairwise(self.slots)):
            raise ConfigError("a rate trace's times must start at zero or later, and never fall")

    @property
    def lap(self) -> float:
        return self.slots[-1] / 1000

    def bytes_before(self, time: float) -> float:
        if (last_missed := ceil((time + self.start) * 1000 - _ROUNDING) - 1) < 0:
            return 0
        laps, rest = divmod(last_missed, self.slots[-1])
        return SLOT_BYTES * (laps * len(self.slots) + bisect_right(self.slots, rest))

    def time_for(self, total: float) -> float:
        laps, slot = divmod(ceil(total / SLOT_BYTES) - 1, len(self.slots))
        return (laps * self.slots[-1] + self.slots[slot]) / 1000 - self.start
