"""Whether a silence is a stall, in which all that is sent piles up.

It may also be an outage, or the way back may have failed, and in both sending costs nothing. Only
the fates that end a silence tell which it was. So a new one is taken to be what the last one was.
"""

from math import inf

MEMORY = 20.0
"""Seconds after which a stall is no sign of another."""

GROWTH, LONGEST = 8, 5.0
"""A silence is no stall once it is so many times as long as the recent ones, or so many seconds."""


class Stalls:
    def __init__(self) -> None:
        self.until = -inf
        """When the last stall will be forgotten."""
        self._longest = 0.0

    def stalled(self, seconds: float, now: float) -> None:
        """A packet that was first in line has been held for so long."""
        recent = self._longest if now < self.until else 0
        self.until, self._longest = now + MEMORY, max(recent, seconds)

    def forget(self) -> None:
        """A silence has turned out to be something else."""
        self.until = -inf

    def explain(self, silence: float, now: float) -> bool:
        return now < self.until and silence < min(GROWTH * self._longest, LONGEST)
