"""What happens to the packets of one direction, and the seeded randomness behind it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from heapq import merge
from itertools import groupby
from math import ceil
from random import Random
from secrets import randbits
from typing import NamedTuple

from midaslink.fec.loss import Correlated, PacketLoss, Span, TimedLoss, independent

from ..inputs.address import IPV4_HEADERS
from .capacity import Capacity
from .delay_trace import DelayTrace
from .slots import Slotting

DEFAULT_LIMIT = 1000
"""Packets, as in netem."""

MAX_LIMIT = 10**6
MAX_BYTES = 256 << 20
"""What may wait, whatever the limits allow."""


class Chance(NamedTuple):
    share: float = 0.0
    correlation: float = 0.0

    def model(self) -> PacketLoss:
        """Which packets it picks."""
        return Correlated(*self) if self.share and self.correlation else independent(self.share)


@dataclass(frozen=True)
class LossTrace:
    """Independent loss whose share follows a recording."""

    shares: Sequence[float] = field(repr=False, hash=False)
    step: float

    def at(self, time: float) -> float:
        return self.shares[int(time / self.step) % len(self.shares)]


_NEVER = Chance()


@dataclass(frozen=True)
class Netem:
    loss: PacketLoss | None = None
    timed_loss: TimedLoss | None = None
    outages: TimedLoss | None = None
    corrupt: Chance = _NEVER
    duplicate: Chance = _NEVER
    delay: float = 0.0
    jitter: float = 0.0
    jitter_correlation: float = 0.0
    distribution: str = "uniform"
    reorder: Chance = _NEVER
    gap: int = 1
    rate: float | None = None
    packet_overhead: int = 0
    limit: int | None = None
    """Packets that may be anywhere in the link. See `packet_limit` for the default."""
    seed: int | None = None
    capacity: Capacity | None = None
    """A rate that changes. It takes the place of `rate`."""
    byte_limit: int | None = None
    """Bytes that may wait at the bottleneck, with their IP and UDP headers."""
    delay_trace: DelayTrace | None = None
    """It adds to `delay`."""
    stalls: TimedLoss | None = None
    mtu: int | None = None
    cell_size: int = 0
    """If it is not zero, a rate carries each packet in whole cells of so many bytes."""
    cell_overhead: int = 0
    slots: Slotting | None = None
    loss_trace: LossTrace | None = None
    reverse: "Netem | None" = field(default=None, repr=False)
    """The other direction, if this is a replay that has one."""

    def charged(self, payload: int) -> int:
        """The bytes of the rate that a packet uses."""
        size = max(payload + IPV4_HEADERS + self.packet_overhead, 0)
        if self.cell_size:
            return ceil(size / self.cell_size) * (self.cell_size + self.cell_overhead)
        return size

    @property
    def packet_limit(self) -> int:
        if self.limit is not None:
            return self.limit
        return DEFAULT_LIMIT if self.byte_limit is None else MAX_LIMIT

    @property
    def base_delay(self) -> float:
        """The delay without jitter or a queue, at the best moment of a delay trace."""
        return self.delay + (self.delay_trace.lowest if self.delay_trace else 0)

    @property
    def queues_first(self) -> bool:
        """Whether packets queue and then travel, as on a real uplink. netem does the reverse."""
        return bool(self.capacity or self.byte_limit or self.stalls or self.delay_trace)

    def seeded(self, default: int | None = None) -> "Netem":
        """With a seed: its own, else the default, else a new one."""
        if self.seed is not None:
            return self
        return replace(self, seed=randbits(32) if default is None else default)

    def way_back(self, *, blackouts: bool = True) -> "Netem":
        """The other direction's default: the same base delay, and down at the same times."""
        if self.reverse:
            back = replace(self.reverse, seed=None if self.seed is None else self.seed + 1)
            return back if blackouts else replace(back, timed_loss=None, loss_trace=None)
        back = Netem(delay=self.base_delay, seed=self.seed)
        return (
            replace(back, outages=self.outages, timed_loss=self.timed_loss) if blackouts else back
        )

    def random(self, effect: str) -> Random:
        """Each effect draws its own numbers, so adding one leaves the others' pattern alone."""
        return Random(f"{effect} {self.seed}")

    def losses(self) -> Iterator[int]:
        return self.loss.losses(self.random("loss")) if self.loss else iter(())

    def blackouts(self) -> Iterator[Span]:
        """In order of their start. They may overlap."""
        models = {"trace": self.timed_loss, "outage": self.outages}
        return merge(*(each.blackouts(self.random(name)) for name, each in models.items() if each))

    def erasures(self, packet_time: float, packets: int) -> Iterator[int]:
        """Of packets sent so many seconds apart, those that are lost or corrupted, in order.

        Blackouts are followed only as far as `packets`.
        """

        def in_blackouts() -> Iterator[int]:
            done = 0
            for begin, end in self.blackouts():
                if begin > packets * packet_time:
                    return
                first, stop = (ceil(time / packet_time - 1e-9) for time in (begin, end))
                yield from range(max(first, done), stop)
                done = max(done, stop)

        def scattered() -> Iterator[int]:
            if trace := self.loss_trace:
                draw = self.random("loss trace").random
                yield from (
                    each for each in range(packets) if draw() < trace.at(each * packet_time)
                )

        corrupted = self.corrupt.model().losses(self.random("corrupt"))
        if not (self.timed_loss or self.outages or self.loss_trace or self.corrupt.share):
            return self.losses()
        erased = merge(self.losses(), in_blackouts(), scattered(), corrupted)
        return (number for number, _ in groupby(erased))

    @property
    def only_erases(self) -> bool:
        """Whether `erasures` tells all that matters to a deadline."""
        retimes = self.jitter or self.reorder.share or self.rate or self.queues_first
        return not (retimes or self.slots or self.duplicate.share or self.mtu)
