"""Deadlines without synchronised clocks."""

from collections import deque

from midaslink.fec.wrap import MASK, unwrap

WINDOW = 5.0
"""Seconds over which the lowest delay is taken, and so how long a slower route counts as late."""

_BUCKET = WINDOW / 10


class PathClock:
    """Tracks the least (arrival - stamp): the clocks' offset plus the path's lowest delay."""

    def __init__(self) -> None:
        self._least: deque[tuple[float, int]] = deque()  # each bucket's end and minimum
        self._bucket_end = float("-inf")
        self._bucket_least = self.base = 0

    def observe(self, stamp: int, now: float) -> int:
        """Returns this packet's (arrival - stamp), in microseconds like `base`."""
        transit = unwrap(int(now * 1e6) - stamp, self.base)
        if now >= self._bucket_end:
            self._open_bucket(transit, now)
        elif transit < self._bucket_least:
            self._bucket_least = transit
            self.base = min(self.base, transit)
        return transit

    def _open_bucket(self, transit: int, now: float) -> None:
        self._least.append((self._bucket_end, self._bucket_least))
        while self._least and self._least[0][0] <= now - WINDOW:
            self._least.popleft()
        self._bucket_end, self._bucket_least = now + _BUCKET, transit
        self.base = min([transit, *(least for _, least in self._least)])

    def earliest_arrival(self, stamp: int, now: float) -> float:
        """When something with this stamp would have arrived over the path's lowest delay."""
        delay = (int(now * 1e6) - stamp - self.base) & MASK
        return now - delay / 1e6 if delay < MASK // 2 else now
