"""One direction of an impaired link, without I/O."""

from collections.abc import Iterator
from dataclasses import dataclass
from heapq import heappop, heappush
from itertools import count
from math import inf
from typing import Generic, TypeVar

from midaslink.fec.loss import Clear

from ..inputs.address import IPV4_HEADERS
from .bottleneck import Bottleneck
from .jitter import jitters
from .settings import MAX_BYTES, Netem
from .slots import SlotQueue

Route = TypeVar("Route")


@dataclass
class Tally:
    packets: int = 0
    bytes: int = 0
    lost: int = 0
    overflowed: int = 0
    """Dropped because a `limit` was reached."""
    corrupted: int = 0
    duplicated: int = 0
    reordered: int = 0
    oversized: int = 0
    """Dropped for being larger than `mtu`."""

    def effects(self) -> dict[str, int]:
        counts = {name: count for name, count in vars(self).items() if name != "bytes"}
        return {"offered": counts.pop("packets"), **counts}


class Picker:
    """Says of each packet in turn whether a model's search finds it, and searches no further."""

    def __init__(self, search: Iterator[int]) -> None:
        self._search, self._turn = search, 0
        self._reached: float = -1

    @property
    def picks_next(self) -> bool:
        while self._reached < self._turn:
            self._reached = next(self._search, inf)
        return self._reached == self._turn and type(self._reached) is not Clear

    def __call__(self) -> bool:
        picked = self._reached <= self._turn and self.picks_next
        self._turn += 1
        return picked


class Impairment(Generic[Route]):
    """Takes packets, each with the caller's note of where it goes, and gives back the survivors.

    As in netem the order is: duplicate, loss, corrupt, limit, then reorder, or delay, rate, slot.
    The mtu comes before the limit. A link that queues first has its bottleneck before the delay.
    """

    def __init__(self, netem: Netem) -> None:
        self.tally = Tally()
        self._waiting: list[tuple[float, int, bytes, Route]] = []
        self._order, self._bytes = count(), 0
        self._since_reorder, self._busy_until = 0, -inf
        self._bottleneck = Bottleneck(netem)
        self._slots = SlotQueue[tuple[bytes, Route]]()
        self.change(netem)

    def change(self, netem: Netem) -> None:
        """Start other settings from their beginning. Packets on their way still arrive."""
        self.netem = netem = netem.seeded()
        self.loses = Picker(netem.loss.search(netem.random("loss")) if netem.loss else iter(()))
        self._corrupts, self._duplicates, self._reorders = (
            Picker(getattr(netem, effect).model().search(netem.random(effect)))
            for effect in ("corrupt", "duplicate", "reorder")
        )
        self._bits, self._scatter = netem.random("bit"), netem.random("loss trace")
        self._jitter = jitters(
            netem.jitter, netem.jitter_correlation, netem.distribution, netem.random("delay")
        )
        self._blackouts = netem.blackouts()
        self._blackout = next(self._blackouts, (inf, inf))
        self._epoch: float | None = None
        self._bottleneck.change(netem)
        self._slots.change(netem.slots, netem.random("slot"))
        self._limit, self._queues_first = netem.packet_limit, netem.queues_first
        self._largest = inf if netem.mtu is None else netem.mtu - IPV4_HEADERS

    @property
    def wake_at(self) -> float:
        due = self._waiting[0][0] if self._waiting else inf
        return min(due, self._slots.wake_at) if self._slots.waiting else due

    def start(self, now: float) -> float:
        """The time from which all effects count: that of the first call, or of the first packet."""
        if self._epoch is None:
            self._epoch = now
        return self._epoch

    def push(self, packet: bytes, route: Route, now: float) -> bool:
        """Returns whether the packet will come out."""
        self.tally.packets += 1
        self.tally.bytes += len(packet)
        if self.netem.duplicate.share and self._duplicates():
            self.tally.duplicated += 1
            return self._impair(packet, route, now) | self._impair(packet, route, now)
        return self._impair(packet, route, now)

    def fits(self, packet: bytes) -> bool:
        """Whether the packet is within the mtu."""
        return len(packet) <= self._largest

    def hold(self, packet: bytes, route: Route, until: float) -> None:
        heappush(self._waiting, (until, next(self._order), packet, route))
        self._bytes += len(packet)

    def pop(self, now: float) -> list[tuple[bytes, Route]]:
        """The packets whose time has come."""
        due, waiting = [], self._waiting
        if self._slots.waiting:
            for at, (packet, route) in self._slots.release(now):
                heappush(waiting, (at, next(self._order), packet, route))
        while waiting and waiting[0][0] <= now:
            _, _, packet, route = heappop(waiting)
            self._bytes -= len(packet)
            due.append((packet, route))
        return due

    def _impair(self, packet: bytes, route: Route, now: float) -> bool:
        netem, tally = self.netem, self.tally
        corrupt = netem.corrupt.share and self._corrupts()
        if self.loses() | self._is_lost_in_time(now):
            tally.lost += 1
            return False
        if corrupt and packet:
            tally.corrupted += 1
            flipped = int.from_bytes(packet) ^ 1 << self._bits.randrange(8 * len(packet))
            packet = flipped.to_bytes(len(packet))
        if len(packet) > self._largest:
            tally.oversized += 1
            return False
        reordered = tally.reordered
        if len(self._waiting) + len(self._slots.waiting) >= self._limit or self._bytes >= MAX_BYTES:
            at = None
        elif self._queues_first:
            at = self._queue_then_delay(len(packet), now)
        else:
            at = self._delay_then_queue(len(packet), now)
        if at is None:
            tally.overflowed += 1
            return False
        if netem.slots and tally.reordered == reordered:  # one that skips the delay skips the slots
            self._slots.add((packet, route), len(packet) + IPV4_HEADERS, at, now)
            self._bytes += len(packet)
        else:
            self.hold(packet, route, at)
        return True

    def _is_lost_in_time(self, now: float) -> bool:
        elapsed = now - self.start(now)
        while self._blackout[1] <= elapsed:
            self._blackout = next(self._blackouts, (inf, inf))
        if (trace := self.netem.loss_trace) and self._scatter.random() < trace.at(elapsed):
            return True
        return self._blackout[0] <= elapsed

    def _delay_then_queue(self, size: int, now: float) -> float:
        netem = self.netem
        if netem.reorder.share and self._skips_delay():
            return now
        at = now + netem.delay
        if netem.jitter:
            at = max(at + next(self._jitter), now)
        if netem.rate:
            bits = 8 * netem.charged(size)
            at = self._busy_until = max(at, self._busy_until) + bits / netem.rate
        return at

    def _queue_then_delay(self, size: int, now: float) -> float | None:
        netem, epoch = self.netem, self.start(now)
        leaves = self._bottleneck.admit(size, now, epoch)
        if leaves is None or (netem.reorder.share and self._skips_delay()):
            return leaves
        at = leaves + netem.delay
        if netem.delay_trace:
            at += netem.delay_trace.at(leaves - epoch)
        if netem.jitter:
            at = max(at + next(self._jitter), leaves)
        if netem.rate or netem.capacity or netem.delay_trace:  # as in netem, a rate keeps the order
            at = self._busy_until = max(at, self._busy_until)
        return at

    def _skips_delay(self) -> bool:
        self._since_reorder += 1
        if skips := self._since_reorder >= self.netem.gap and self._reorders():
            self._since_reorder = 0
            self.tally.reordered += 1
        return skips
