"""How much a session really carries within a deadline. No peer is asked."""

from collections import deque

from midaslink.fec.elastic.code import MAX_DEADLINE

PEAK_SECONDS, PEAK_DEADLINES = 12.0, 8
"""A peak counts for at least as long as either, and at most twice that. A decoder takes almost so
long to let go of what the peak made it hold."""


class Traffic:
    def __init__(self, deadline: float, now: float) -> None:
        self._deadline = deadline
        self._period = max(PEAK_SECONDS, PEAK_DEADLINES * min(deadline, MAX_DEADLINE))
        self._totals = deque([(now, 0)])  # the first is the last from over a deadline ago
        self._period_ends, self._peak, self._peak_before = now + self._period, 0.0, 0.0

    @property
    def peak(self) -> float:
        """The most bytes of late within one deadline."""
        return max(self._peak, self._peak_before)

    def observe(self, total: int, now: float) -> None:
        """`total` is of all bytes so far. The new ones are taken to have come evenly."""
        totals, start = self._totals, now - self._deadline
        totals.append((now, total))
        while totals[1][0] <= start:
            totals.popleft()
        (first_at, first), (second_at, second) = totals[0], totals[1]
        too_old = (start - first_at) / (second_at - first_at) if first_at < start else 0
        if now >= self._period_ends:
            self._period_ends, self._peak, self._peak_before = now + self._period, 0, self._peak
        self._peak = max(self._peak, total - first - too_old * (second - first))
