"""Deadlines without synchronised clocks."""

from midaslink.fec.wrap import MASK, unwrap

from ...native import compiled
from ..paths.lowest import Lowest


@compiled
class PathClock:
    """Tracks the least (arrival - stamp): the clocks' offset plus the path's lowest delay."""

    def __init__(self) -> None:
        self.base = 0
        self._lowest = Lowest()

    def observe(self, stamp: int, now: float) -> int:
        """Returns this packet's (arrival - stamp), in microseconds like `base`."""
        transit = unwrap(int(now * 1e6) - stamp, self.base)
        self.base = int(self._lowest.observe(transit, now))
        return transit

    def earliest_arrival(self, stamp: int, now: float) -> float:
        """When something with this stamp would have arrived over the path's lowest delay."""
        delay = (int(now * 1e6) - stamp - self.base) & MASK
        return now - delay / 1e6 if delay < MASK // 2 else now
