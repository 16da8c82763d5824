"""Why messages missed their deadline: how many for each cause, and how bad each was."""

from collections import deque
from collections.abc import Mapping
from enum import IntEnum
from typing import NamedTuple

from .histogram import FINE_TIMES, Histogram

SAVED = 0.9
"""A finding's figure covers this share of its misses."""

NARROW_BITS = 8000
"""A narrow link's figure is the seconds that so many bits of payload take."""

MAX_OPEN, TOGETHER = 4096, 0.01
"""So many groups of misses wait for their cause. Messages within so many seconds are one group."""


class Cause(IntEnum):
    """The numbers are those of the wire format."""

    UNKNOWN = 0
    OUTAGE = 1
    NARROW = 2
    STALL = 3
    LOSS = 4
    SENDER = 5
    RECEIVER = 6

    @property
    def label(self) -> str:
        """As users see it."""
        return "local" if self in (Cause.SENDER, Cause.RECEIVER) else self.name.lower()


CAUSES = ("outage", "narrow", "stall", "loss", "local", "unknown")


class Finding(NamedTuple):
    missed: int
    figure: float
    """Seconds: of the outage, the stall, the burst of loss or the machine's pause."""


class Findings(NamedTuple):
    """Of one direction."""

    by_cause: Mapping[Cause, Finding] = {}
    loss: float = 0.0
    """The share of packets that never came, outside outages and before any repair."""

    def counts(self) -> dict[str, int]:
        """For each of CAUSES."""
        counts = dict.fromkeys(CAUSES, 0)
        for cause, finding in self.by_cause.items():
            counts[cause.label] += finding.missed
        return counts


class Misses:
    def __init__(self) -> None:
        self.open: deque[tuple[float, int]] = deque()
        """Those without a cause yet: when they would have arrived, and how many they are."""
        self.dark_packets = 0
        """Those that were lost in outages."""
        self._figures: dict[Cause, Histogram] = {}

    def add(self, origin: float, count: int) -> None:
        waiting = self.open
        if waiting and abs(origin - waiting[-1][0]) < TOGETHER:
            waiting[-1] = waiting[-1][0], waiting[-1][1] + count
        elif len(waiting) < MAX_OPEN:
            waiting.append((origin, count))
        else:
            self.explain(Cause.UNKNOWN, count, 0)

    def explain(self, cause: Cause, count: int, figure: float) -> None:
        if cause not in self._figures:
            self._figures[cause] = Histogram(FINE_TIMES)
        self._figures[cause].add(figure, count)

    def findings(self) -> dict[Cause, Finding]:
        """Any thread may ask."""
        return {
            cause: Finding(figures.at_most(())[0], figures.percentiles(SAVED)[0])
            for cause, figures in sorted(self._figures.copy().items())
        }
