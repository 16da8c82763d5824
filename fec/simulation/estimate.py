"""A miss rate with a confidence interval."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import inf, sqrt

_Z = 1.959964  # 95%


@dataclass
class Estimate:
    """Misses come in clusters, and only the clusters are independent.

    So the interval is Fay and Feuer's gamma interval for a weighted sum of Poisson counts, in
    which each cluster weighs as much as it has misses.
    """

    window: int
    """Frames that one outage may cost at the least. Misses within two windows are one cluster."""
    sent: int = 0
    missed: int = 0
    clusters: int = 0
    _squares: int = 0
    _largest: int = 0
    _size: int = 0
    _last: float = -inf

    def add(self, sent: int, missed: Iterable[int]) -> None:
        """Take the next stretch of frames, with the rising numbers of those that missed."""
        self.sent += sent
        for frame in missed:
            if frame - self._last > 2 * self.window:
                self.clusters, self._size = self.clusters + 1, 0
            self._squares += 2 * self._size + 1
            self._size, self._last = self._size + 1, frame
            self._largest = max(self._largest, self._size)
            self.missed += 1

    @property
    def rate(self) -> float:
        return self.missed / self.sent if self.sent else 0.0

    @property
    def interval(self) -> tuple[float, float]:
        unseen = self._largest if self.clusters > 3 else max(self._largest, self.window)
        low = _gamma_quantile(self.missed, self._squares, -_Z) if self.missed else 0.0
        high = _gamma_quantile(self.missed + unseen, self._squares + unseen**2, _Z)
        return low / max(self.sent, 1), min(high / max(self.sent, 1), 1.0)


def _gamma_quantile(mean: float, variance: float, z: float) -> float:
    """By Wilson and Hilferty's cube-root approximation."""
    ninth = variance / mean**2 / 9
    return mean * max(1 - ninth + z * sqrt(ninth), 0) ** 3
