"""A histogram of fixed size."""

from bisect import bisect_left
from collections.abc import Sequence
from itertools import accumulate

from ...native import compiled

ROUND_TIMES = (0.001, 0.002, 0.005, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1, 0.15, 0.2, 0.5, 1, 2, 5)
FINE_TIMES = tuple(sorted({0.0, *ROUND_TIMES, *(1e-5 * 1.04**step for step in range(415))}))
"""From 10 us to nearly two minutes, at most 4% apart."""

LENGTHS = (1, 2, 3, 4, 6, 9, 12, 16, 24, 32, 50, 100, 200, 500, 1000)


@compiled
class Tally:
    """It counts in floats, since a peer may claim to have sent more than C's integers hold."""

    def __init__(self, edges: tuple[float, ...], /) -> None:
        self.total = 0.0
        self._limits, self._counts = edges, [0.0] * (len(edges) + 1)

    def add(self, value: float, count: int, /) -> None:
        self._counts[bisect_left(self._limits, value)] += count
        self.total += value * count

    def below(self) -> list[int]:
        """How many values are at most each edge; then how many in all."""
        return list(map(int, accumulate(self._counts)))


class Histogram:
    __slots__ = ("_edges", "_tally", "add")

    def __init__(self, edges: tuple[float, ...]) -> None:
        self._edges, self._tally = edges, Tally(edges)
        self.add = self._tally.add

    @property
    def total(self) -> float:
        return self._tally.total

    def at_most(self, limits: Sequence[float]) -> list[int]:
        """How many values are at most each limit, which must be an edge; then how many in all."""
        below = self._tally.below()
        return [*(below[bisect_left(self._edges, limit)] for limit in limits), below[-1]]

    def percentiles(self, *shares: float) -> list[float]:
        """To within 2% on the fine edges."""
        below = self._tally.below()
        buckets = (min(bisect_left(below, share * below[-1]), len(below) - 2) for share in shares)
        return [round(self._edges[bucket] / 1.02, 6) for bucket in buckets]
