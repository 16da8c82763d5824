"""Why messages missed their deadline: the causes, the evidence for them, and the tally of each.

The evidence is *intervals* of time in which something was wrong. The receiver's `Attribution`
explains each miss by those around it.
"""

from collections import deque
from collections.abc import Iterator, Mapping
from enum import IntEnum
from math import inf
from typing import NamedTuple

from .histogram import FINE_TIMES, Histogram

SAVED = 0.9
"""A finding's figure covers this share of its misses."""

NARROW_BITS = 8000
"""A narrow link's figure is the seconds that so many bits of payload take."""

MAX_OPEN, TOGETHER = 4096, 0.01
"""So many groups of misses wait for their cause. Messages within so many seconds are one group."""

SHORTEST_JOINED = 0.5
"""Intervals that follow each other closely are joined for so many seconds, or for a deadline."""

MOST_TOLD = 6
"""Intervals of each kind in a report."""

TOLD_FOR = 4.0
"""Seconds for which an interval is told, beyond two deadlines. So a few reports may be lost."""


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
    """Seconds: of the outage, stall, burst of loss or pause. For NARROW, what 8,000 bits take."""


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
        self.outage_packets = 0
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
        figures = {cause: each.read() for cause, each in sorted(self._figures.copy().items())}
        return {
            cause: Finding(sum(each.counts), *each.percentiles(SAVED))
            for cause, each in figures.items()
        }


class Interval(NamedTuple):
    since: float
    until: float
    figure: float
    """How bad it was, in seconds. `Finding` says what that means for each kind."""


class Intervals:
    """The latest of one kind."""

    def __init__(self, deadline: float, most: int) -> None:
        self._intervals: deque[Interval] = deque(maxlen=most)
        self._near, self._longest = deadline / 2, max(SHORTEST_JOINED, deadline)
        self._joins_until = -inf

    def add(self, since: float, until: float, figure: float) -> None:
        intervals = self._intervals
        if until <= self._joins_until and since <= intervals[-1].until + self._near:
            last = intervals[-1]
            intervals[-1] = Interval(
                min(since, last.since), max(until, last.until), max(figure, last.figure)
            )
            return
        self._joins_until = until + self._longest
        if (
            len(intervals) == intervals.maxlen
            and intervals[1].since <= intervals[0].until + self._near
        ):
            # It takes the oldest one's place.
            intervals[1] = intervals[1]._replace(since=intervals[0].since)
        intervals.append(Interval(since, until, figure))

    def after(self, time: float) -> Iterator[Interval]:
        """Those that had not ended by then, newest first."""
        for interval in reversed(self._intervals):
            if interval.until < time:
                return
            yield interval


class SenderEvidence:
    """What only the sender knows of why messages miss. Its reports tell the peer."""

    def __init__(self, deadline: float) -> None:
        self._deadline, self._full_at = deadline, -inf
        self._intervals = {
            each: Intervals(deadline, MOST_TOLD) for each in (Cause.NARROW, Cause.SENDER)
        }

    def full(self, at: float, seen_after: float, rate: float) -> None:
        """When the link was last full, and the payload in bit/s that would have fitted.

        A queue is `seen_after` so many seconds, so it had begun by then.
        """
        if at > self._full_at and 0 < rate < inf:
            self._full_at = at
            since = at - seen_after - self._deadline
            self._intervals[Cause.NARROW].add(since, at, NARROW_BITS / rate)

    def paused(self, pause: Interval) -> None:
        """This machine read nothing for so long."""
        self._intervals[Cause.SENDER].add(*pause)

    def recent(self, now: float) -> dict[Cause, list[Interval]]:
        since = now - TOLD_FOR - 2 * self._deadline
        return {
            cause: told
            for cause, intervals in self._intervals.items()
            if (told := [*intervals.after(since)])
        }
