"""A path's lowest delay, from which its deadlines and its queue are counted.

Where paths differ, the deadline counts from the fastest, and goes on doing so for a while after
that has fallen silent. But a path that is so much faster than those with the messages that they
would all be late does not count. Neither does a backup. Both ends follow this one rule.
"""

from collections import deque
from collections.abc import Iterable
from math import inf

from midaslink.fec.wrap import MASK, unwrap

WINDOW = 5.0
"""Seconds over which the lowest delay is taken. It spans a few keyframes, so that their queues
drain within it. A slower route counts as late for that long."""

_BUCKET = WINDOW / 10  # so the window is kept to within a tenth, in ten values

REACH = 0.8
"""Paths work together if their lowest delays differ by no more than this share of the deadline. The
slower one needs the rest for its jitter and its queue."""

HOLD_DOWN = WINDOW
"""Seconds for which a silent path still counts: as long as a faster route does on one path."""

_GAIN, _DEVIATIONS = 1 / 8, 2  # RFC 6298 takes four, since its time-outs cost more than ours


class WindowedMin:
    """The least of the values of the last WINDOW."""

    def __init__(self) -> None:
        self.value = inf
        self._buckets: deque[tuple[float, float]] = deque()  # each one's end and least
        self._end, self._least = -inf, inf

    def observe(self, value: float, now: float) -> float:
        """Returns the least."""
        if now >= self._end:
            self._buckets.append((self._end, self._least))
            while self._buckets and self._buckets[0][0] <= now - WINDOW:
                self._buckets.popleft()
            self._end, self._least = now + _BUCKET, value
            self.value = min([value, *(least for _, least in self._buckets)])
        elif value < self._least:
            self._least = value
            self.value = min(self.value, value)
        return self.value


class PathClock(WindowedMin):
    """Tracks the least (arrival - stamp): the clocks' offset plus the path's lowest delay.

    So deadlines need no synchronised clocks.
    """

    def __init__(self) -> None:
        super().__init__()
        self.base = 0

    def transit(self, stamp: int, now: float) -> int:
        """Returns this packet's (arrival - stamp), in microseconds like `base`."""
        transit = unwrap(int(now * 1e6) - stamp, self.base)
        if transit < self._least or now >= self._end:
            self.base = int(self.observe(transit, now))
        return transit

    def earliest_arrival(self, stamp: int, now: float) -> float:
        """When something with this stamp would have arrived over the path's lowest delay."""
        delay = (int(now * 1e6) - stamp - self.base) & MASK
        return now - delay / 1e6 if delay < MASK // 2 else now


class Smoothed:
    """A mean and a mean deviation, as RFC 6298 keeps them for the round trip."""

    def __init__(self) -> None:
        self.mean = self.high = inf
        self._spread = 0.0

    def add(self, sample: float, first_spread: float = 1 / 2) -> None:
        if self.mean == inf:
            self.mean, self._spread = sample, sample * first_spread
        self._spread += _GAIN * (abs(sample - self.mean) - self._spread)
        self.mean += _GAIN * (sample - self.mean)
        self.high = self.mean + _DEVIATIONS * self._spread


def base_delay(carrying: float, heard: Iterable[float], reach: float) -> float:
    """From the lowest delay of the paths that carry messages, and those of all that count."""
    return min([each for each in heard if abs(each - carrying) <= reach], default=carrying)
