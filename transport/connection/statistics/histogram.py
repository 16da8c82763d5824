"""A histogram of fixed size."""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

ROUND_TIMES = (0.001, 0.002, 0.005, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1, 0.15, 0.2, 0.5, 1, 2, 5)
FINE_TIMES = tuple(sorted({0.0, *ROUND_TIMES, *(1e-5 * 1.04**step for step in range(415))}))
"""From 10 us to nearly two minutes, at most 4% apart."""

LENGTHS = (1, 2, 3, 4, 6, 9, 12, 16, 24, 32, 50, 100, 200, 500, 1000)


class Distribution(NamedTuple):
    """A histogram as it stood at one time."""

    edges: tuple[float, ...]
    counts: list[int]
    """Of the values up to each edge from the one before, and then of those beyond the last."""
    total: float
    """The sum of the values."""

    def at_most(self, limits: Sequence[float]) -> list[int]:
        """How many values are at most each limit, which must be an edge; then how many in all."""
        below = list(accumulate(self.counts))
        return [*(below[bisect_left(self.edges, limit)] for limit in limits), below[-1]]

    def percentiles(self, *shares: float) -> list[float]:
        """To within 2% on the fine edges."""
        below = list(accumulate(self.counts))
        buckets = (min(bisect_left(below, share * below[-1]), len(below) - 2) for share in shares)
        return [round(self.edges[bucket] / 1.02, 6) for bucket in buckets]


class Histogram:
    __slots__ = ("_counts", "_edges", "_total")

    def __init__(self, edges: tuple[float, ...]) -> None:
        self._edges, self._counts, self._total = edges, [0] * (len(edges) + 1), 0.0

    def add(self, value: float, count: int) -> None:
        self._counts[bisect_left(self._edges, value)] += count
        self._total += value * count

    def read(self) -> Distribution:
        return Distribution(self._edges, self._counts.copy(), self._total)
