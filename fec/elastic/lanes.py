"""Deals symbols to lanes, so that work grows with the bit rate and not with its square."""

from collections import deque

from .lane import Lane
from .records import REACH

_FEWEST, LANE_LOAD, _MOST = 32, 64, 96  # symbols within their deadline, for each lane
_LANE_SIZE = 8000  # bytes of a lane's queues under the usual load


class LanePool:
    """Lanes are reused, since a lane's number must keep its counters."""

    def __init__(self, first: int) -> None:
        self._first = first
        self.lanes: list[Lane] = []
        """All so far, by number."""
        self.load = 0
        """That of all size classes together."""
        self._free: list[Lane] = []

    @property
    def size(self) -> int:
        """About the bytes of memory that it holds."""
        return sum([lane.size + _LANE_SIZE for lane in self.lanes])

    def take(self) -> Lane:
        if self._free:
            return self._free.pop()
        self.lanes.append(Lane(len(self.lanes), self._first))
        return self.lanes[-1]

    def give_back(self, lane: Lane) -> None:
        lane.release_memory()
        self._free.append(lane)


class SizeClass:
    """The lanes for symbols of similar size: a repair is as long as its longest symbol."""

    def __init__(self, pool: LanePool) -> None:
        self.load = 0
        """Symbols within their deadline."""
        self.active = 0
        self._pool = pool
        self._lanes: list[Lane] = []  # the active ones, then those that still owe repairs
        self._turn = 0
        self._expiries: deque[tuple[float, int]] = deque()

    @property
    def next_expiry(self) -> float:
        return self._expiries[0][0]

    def expire(self, now: float) -> None:
        expiries = self._expiries
        while expiries and expiries[0][0] <= now:
            symbols = expiries.popleft()[1]
            self.load -= symbols
            self._pool.load -= symbols

    def admit(self, symbols: int, now: float, until: float) -> None:
        """Get ready for a message."""
        self.expire(now)
        self._expiries.append((until, symbols))
        self.load += symbols
        self._pool.load += symbols
        if not _FEWEST * self.active <= self.load <= _MOST * self.active:
            self.active = -(-self.load // LANE_LOAD)
        self._release_spare_lanes()

    def rest(self, now: float) -> None:
        """Give the lanes back if no symbol is within its deadline."""
        self.expire(now)
        if not self.load:
            self.active = 0
            self._release_spare_lanes()

    def _release_spare_lanes(self) -> None:
        while len(self._lanes) > self.active and not self._lanes[-1].owes:
            self._pool.give_back(self._lanes.pop())

    def next_lane(self) -> Lane:
        """Lanes take turns, so that each sees the stream's whole shape in time."""
        lanes = self._lanes
        for _ in range(self.active):
            self._turn = turn = (self._turn + 1) % self.active
            while turn >= len(lanes):
                lanes.append(self._pool.take())
            if lanes[turn].waiting < REACH:
                return lanes[turn]
        self.active += 1  # symbols that are due at once leave the load before they are repaired
        return self.next_lane()
