"""What the user asks of a plan, and the defaults for what they leave open."""

from typing import NamedTuple

DEFAULT_BUDGET = 1.0
DEFAULT_TARGET = 0.001


class Goal(NamedTuple):
    deadline: float
    max_overhead: float | None = None
    max_misses: float | None = None

    @property
    def budget(self) -> float | None:
        """The most overhead that an advised code may have."""
        unset = self.max_overhead is None and self.max_misses is None
        return DEFAULT_BUDGET if unset else self.max_overhead

    @property
    def target(self) -> float:
        """The share of misses for which the needed deadline is given."""
        return DEFAULT_TARGET if self.max_misses is None else self.max_misses
