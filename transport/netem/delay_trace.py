"""A one-way delay that follows a recording."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from midaslink.fec import ConfigError

from ..traces.trace import MAX_DELAY

DEFAULT_STEP = 0.010
"""A tenth of the default deadline, which is how often `plan` asks users to sample a link."""

SHORTEST_STEP = 1e-4
"""Timers cannot follow a trace that is finer."""

_ROUNDING = 1e-9  # of a step; a packet that comes as a sample begins must meet that sample


@dataclass(frozen=True)
class DelayTrace:
    delays: Sequence[float] = field(repr=False, hash=False)
    """In seconds. They repeat."""
    step: float = DEFAULT_STEP
    """How long each holds."""
    start: float = 0.0
    """Seconds into the trace at which the link begins."""

    def __post_init__(self) -> None:
        if not len(self.delays) or not all(0 <= each <= MAX_DELAY for each in self.delays):
            raise ConfigError("a delay trace needs one or more delays, each from zero to an hour")
        if not self.step >= SHORTEST_STEP:
            raise ConfigError("a trace's interval must be at least 0.1ms")

    @property
    def lap(self) -> float:
        """The seconds after which it repeats."""
        return len(self.delays) * self.step

    @cached_property
    def lowest(self) -> float:
        return min(self.delays)

    def at(self, time: float) -> float:
        return self.delays[int((time + self.start) / self.step + _ROUNDING) % len(self.delays)]
