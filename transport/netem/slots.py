"""netem's `slot`: the medium is free only now and then, and what is ready leaves in a bunch.

It takes the kernel's steps. Whenever the queue is looked at, and its first packet will not be ready
by the next slot, that slot is drawn anew from the present. So is one that has been used up.
"""

from dataclasses import dataclass
from heapq import heappop, heappush
from itertools import count
from math import inf
from random import Random
from typing import Generic, TypeVar

from .jitter import DISTRIBUTIONS

Item = TypeVar("Item")


@dataclass(frozen=True)
class Slotting:
    wait: float = 0.0
    """The mean time until the next slot."""
    jitter: float = 0.0
    distribution: str = "uniform"
    packets: float = inf
    bytes: float = inf
    """A slot ends with the packet that reaches this, so it always carries one."""

    def draw(self, rng: Random) -> float:
        return max(self.wait + self.jitter * DISTRIBUTIONS[self.distribution](rng.random()), 0)


class SlotQueue(Generic[Item]):
    def __init__(self) -> None:
        self.waiting: list[tuple[float, int, int, Item]] = []  # the injector's limits bound it
        self._order = count()
        self._opens = -inf
        self._packets_left = self._bytes_left = inf

    def change(self, slotting: Slotting | None, rng: Random) -> None:
        """Without slots, what still waits leaves as soon as it is ready."""
        self._slotting, self._rng = slotting or Slotting(), rng

    @property
    def wake_at(self) -> float:
        return max(self.waiting[0][0], self._opens) if self.waiting else inf

    def add(self, item: Item, size: int, ready: float, now: float) -> None:
        heappush(self.waiting, (ready, next(self._order), size, item))
        self._look(min(now, self.wake_at))

    def release(self, now: float) -> list[tuple[float, Item]]:
        """What has left by now, and when. A late call changes no time."""
        released = []
        while self.waiting and (at := self.wake_at) <= now:
            if self.waiting[0][0] <= self._opens:
                _, _, size, item = heappop(self.waiting)
                released.append((at, item))
                self._packets_left -= 1
                self._bytes_left -= size
                if min(self._packets_left, self._bytes_left) <= 0:
                    self._next_slot(at)
            self._look(at)
        return released

    def _look(self, now: float) -> None:
        if self.waiting and self._opens < self.waiting[0][0]:
            self._next_slot(now)

    def _next_slot(self, now: float) -> None:
        slotting = self._slotting
        self._opens = now + slotting.draw(self._rng)
        self._packets_left, self._bytes_left = slotting.packets, slotting.bytes
