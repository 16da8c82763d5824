"""A path's lowest delay, from which its deadlines and its queue are counted."""

from collections import deque
from math import inf

from ...native import compiled

WINDOW = 5.0
"""Seconds over which the lowest delay is taken, and so how long a slower route counts as late."""

_BUCKET = WINDOW / 10


@compiled
class Lowest:
    """The least of the values of the last WINDOW."""

    def __init__(self) -> None:
        self.value = inf
        self._buckets: deque[tuple[float, float]] = deque()  # each one's end and least
        self._end, self._least = -inf, inf

    def observe(self, value: float, now: float, /) -> float:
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
