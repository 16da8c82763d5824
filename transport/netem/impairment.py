"""One direction of an impaired link, without I/O."""

from dataclasses import dataclass
from heapq import heappop, heappush
from itertools import count
from math import inf
from random import Random
from secrets import randbits
from typing import Generic, TypeVar

from .grammar import Netem, Outages

Route = TypeVar("Route")


@dataclass
class Tally:
    packets: int = 0
    bytes: int = 0
    lost: int = 0
    overflowed: int = 0
    """Dropped because `limit` packets were waiting."""


class Impairment(Generic[Route]):
    """Takes packets, each with the caller's note of where it goes, and gives back the survivors.

    Each effect draws its own random numbers, so adding one leaves the others' pattern alone.
    """

    def __init__(self, netem: Netem) -> None:
        self.seed = randbits(32) if netem.seed is None else netem.seed
        self.tally = Tally()
        self.netem = netem
        model = netem.loss_model
        self._losses = model.losses(self._random("loss")) if model else iter(())
        self.next_loss = next(self._losses, None)
        self._jitter = self._random("delay")
        self._blackouts = self._random("outage")
        self._outage: tuple[float, float] | None = None  # the present or next one
        self._order = count()
        self._waiting: list[tuple[float, int, bytes, Route]] = []

    @property
    def wake_at(self) -> float:
        return self._waiting[0][0] if self._waiting else inf

    def start(self, now: float) -> None:
        """Set the time from which outages count, unless it is set. The first packet does too."""
        self._outage = self._outage or (now, now)

    def push(self, packet: bytes, route: Route, now: float) -> bool:
        """Returns whether the packet will come out."""
        netem, tally = self.netem, self.tally
        number = tally.packets
        tally.packets += 1
        tally.bytes += len(packet)
        if lost := number == self.next_loss:
            self.next_loss = next(self._losses, None)
        if lost or (netem.outages and self._in_outage(netem.outages, now)):
            tally.lost += 1
            return False
        if len(self._waiting) >= netem.limit:
            tally.overflowed += 1
            return False
        delay = netem.delay + (netem.jitter and self._jitter.uniform(-netem.jitter, netem.jitter))
        self.hold(packet, route, now + max(delay, 0))
        return True

    def hold(self, packet: bytes, route: Route, until: float) -> None:
        heappush(self._waiting, (until, next(self._order), packet, route))

    def pop(self, now: float) -> list[tuple[bytes, Route]]:
        """The packets whose time has come."""
        due = []
        while self._waiting and self._waiting[0][0] <= now:
            due.append(heappop(self._waiting)[2:])
        return due

    def _in_outage(self, outages: Outages, now: float) -> bool:
        begin, end = self._outage or (now, now)
        while end <= now:
            begin = end + self._blackouts.uniform(*outages.gap)
            end = begin + self._blackouts.uniform(*outages.length)
        self._outage = begin, end
        return begin <= now

    def _random(self, effect: str) -> Random:
        return Random(f"{effect} {self.seed}")
