"""What a path is like, as read from the fates of the packets in its ledger.

Times here are on the sender's clock, with the path's lowest delay taken off. So a packet that
*leaves* the bottleneck at its time of sending has met no queue, and one that leaves a deadline
after its message was born is just on time.
"""

from math import inf
from typing import NamedTuple

from ..wire.acks import UNTIMED
from .capacity import Capacity
from .depth import DEEP, Depth
from .history import History
from .ledger import Ledger, Sent
from .lowest import Lowest
from .narrow import Narrow
from .smoothed import Smoothed
from .stalls import Stalls

QUEUE_SHARE = 1 / 3
"""The share of the deadline for which our packets may queue on the path. Less leaves a cellular
link idle when it speeds up, and more is late when it slows down."""

SHORTEST_QUEUE = 0.002
"""Seconds. Timers cannot see a shorter one, so it is learnt as the bytes of one *burst*."""

INSTANT, SMALLEST_BURST = 0.0008, 1000
"""Packets sent within so many seconds, under a tick of the timers, are a burst. Its first packet,
of about so many bytes, waits for nothing."""

FIRST_REPORT_TIME = 1.0
"""Until the path has been measured; RFC 6298 starts from the same."""

_RTT_RISE = 1 / 4  # it falls at once and rises slowly, so that one stall does not rule out resends


class Outlook(NamedTuple):
    """For a packet that is sent now."""

    queue: float
    """Seconds behind our earlier ones."""
    rate: float
    """Bytes a second."""
    room: float
    """Bytes until the queue reaches its target."""
    surprise: float
    """How much later than all this says it may well be."""


UNHINDERED = Outlook(0, inf, inf, 0)


class _Burst:
    def __init__(self) -> None:
        self._began, self._size = -inf, 0

    def size(self, now: float) -> int:
        return self._size if now < self._began + INSTANT else 0

    def add(self, size: int, now: float) -> int:
        """Returns the bytes of the burst that went before."""
        if not (before := self.size(now)):
            self._began = now
        self._size = before + size
        return before


class Model:
    def __init__(self, ledger: Ledger, deadline: float) -> None:
        self.capacity, self.history = Capacity(), History(deadline)
        self.rtt: float | None = None
        self.measured = False
        """Whether any time of arrival has been told."""
        self.lowest = inf
        """The lowest delay, plus what the peer's clock is ahead. Infinite until it is measured."""
        self.delay = 0.0
        """Of the newest packet whose arrival is known."""
        self.target = self._queue_limit = QUEUE_SHARE * deadline
        """The longest that a packet should have to queue behind ours."""
        self.report_time = FIRST_REPORT_TIME
        """The most that it usually takes from a packet's leaving until its fate is known here."""
        self.full_at = -inf
        """When our own traffic last kept a queue standing for long."""
        self.passed = self.overflowed = 0
        """Packets so far."""
        self._ledger, self._deadline = ledger, deadline
        self._depth, self._burst = Depth(SHORTEST_QUEUE), Depth(SMALLEST_BURST)
        self._sending, self._settling = _Burst(), _Burst()
        self._lowest, self._unqueued_time = Lowest(), 0.0
        self._report, self._surprise = Smoothed(), Smoothed()
        self._free_at = -inf  # when all that has been sent will have left
        self._foreign = 0.0  # the wait that is not behind our own packets
        self._stalls, self._narrow = Stalls(), Narrow()
        self._standing_since = inf
        self._first_left, self._error = inf, 0.0  # of the packets in this acknowledgement
        self._concluded_at = self._sent_at = self._lost_until = -inf

    @property
    def standing(self) -> bool:
        """Whether our own traffic has a queue on the path."""
        return self._standing_since < inf

    @property
    def overdue_at(self) -> float:
        """When the fate of the oldest open packet should have been told."""
        if not self._ledger.open:
            return inf
        sent_at, left_at = self._ledger.open[0].at, self.capacity.left_at
        return (sent_at if sent_at > left_at else left_at) + self.report_time

    @property
    def jitter(self) -> float:
        """How much later than expected a packet may well leave."""
        return self._surprise.high if self.measured else 0

    def queue(self, now: float) -> float:
        """Seconds behind our earlier packets, whether or not that is reason to hold back."""
        queue = self._free_at - self.capacity.disorder - now
        return queue if queue > 0 else 0

    def wait(self, now: float) -> float:
        """How long a packet would probably be delayed, for any cause."""
        return self.queue(now) + self._foreign

    def leaves_at(self, behind: int) -> float:
        """When a packet will leave the bottleneck, given the bytes that were sent after it."""
        return self._free_at - behind / self.capacity.rate + self._foreign

    def holds_packets(self, now: float) -> bool:
        """Whether what is sent into a silence would probably pile up."""
        return now < self._narrow.until or now < self._stalls.until

    def outlook(self, now: float) -> Outlook:
        """What a packet would meet.

        Where news takes longer than the deadline, holding back would outlast a stall. So there a
        silence is never taken for one.
        """
        if not self.holds_packets(now):
            return UNHINDERED
        capacity, silence = self.capacity, now - self.overdue_at
        stalled = (
            silence > self.target
            and self._report.mean < self._deadline
            and self._stalls.explain(silence, now)
        )
        if not (stalled or now < self._narrow.until):
            return UNHINDERED
        queue, rate = self.queue(now), capacity.rate
        if stalled:
            rate = capacity.stalled_rate(silence)
            queue = max(queue, self._ledger.size / rate - self._report.mean)
        room = (self.target - queue) * rate if queue < self.target else 0
        if self._burst.limit < rate * INSTANT:  # it drains between two ticks
            room = min(room, max(DEEP * self._burst.limit - self._sending.size(now), 0))
        return Outlook(queue, rate, room, self._surprise.high)

    def expect(self, size: int, now: float) -> float:
        """So many bytes are sent. Returns when they should leave the bottleneck."""
        if self._burst.limit < inf:
            self._sending.add(size, now)
        self._free_at = (self._free_at if self._free_at > now else now) + size / self.capacity.rate
        return self._free_at

    def take_rtt(self, sample: float) -> None:
        rtt = sample if self.rtt is None else self.rtt
        self.rtt = max(min(rtt + _RTT_RISE * (sample - rtt), sample), 0)

    def arrived(self, sent: Sent, arrival: float, now: float) -> None:
        """`arrival` is on the peer's clock."""
        count, capacity = len(sent.bodies), self.capacity
        self.passed += count
        before_last = self._settling.add(sent.size, sent.at) + sent.size * (count - 1) / count
        self._burst.arrived(count, before_last)
        if arrival == UNTIMED:
            capacity.skip()
            self.history.arrived(count, sent.at, None)
            return
        if self._standing_since == inf and self._sent_at > -inf:
            self._unqueued_time += sent.at - self._sent_at  # a queue must not become the lowest
        if arrival - self.lowest > now:  # impossible, so the peer's clock has jumped
            self._lowest = Lowest()
        self.lowest = self._lowest.observe(arrival - sent.at, self._unqueued_time)
        self._sent_at, left_at = sent.at, arrival - self.lowest
        self.delay, self._error = left_at - sent.at, left_at - sent.expected
        if (held := left_at - max(capacity.left_at, sent.at)) > self._deadline:
            self._stalls.stalled(held, now)
        elif self._lost_until - capacity.left_at > self._queue_limit:
            self._stalls.forget()
        if left_at < self._first_left:
            self._first_left = left_at
        self._depth.arrived(count, capacity.left_at - sent.at)
        capacity.served(sent, left_at)
        self.history.arrived(count, sent.at, self.delay)

    def lost(self, sent: Sent) -> None:
        count, self._lost_until = len(sent.bodies), sent.at
        wait, before = self.capacity.left_at - sent.at, self._settling.add(sent.size, sent.at)
        if wait > SHORTEST_QUEUE:
            overflow = self._depth.lost(count, wait)
        elif before > SMALLEST_BURST:
            overflow = self._burst.lost(count, before)
        else:
            overflow = self._depth.lost(count, 0) | self._burst.lost(count, 0)
        if overflow:
            if not self.overflowed:  # the losses that proved it were overflows too
                self.history.forget_losses()
            self.overflowed += count
            self._narrow.overflowed(sent.at)
        else:
            self.history.lost(count, sent.at)

    def conclude(self, now: float) -> None:
        """Call this after each acknowledgement."""
        capacity = self.capacity
        capacity.conclude()
        for depth in (self._depth, self._burst):
            depth.age(min(now - self._concluded_at, self._deadline))
        self._concluded_at = now
        if self._first_left < inf:
            self._follow_delays(now)
            self._follow_queue(now)
        free_at, byte_time = capacity.left_at, 1 / capacity.rate
        for sent in self._ledger.open if byte_time else ():
            free_at = (free_at if free_at > sent.at else sent.at) + sent.size * byte_time
        self._free_at = free_at

    def _follow_delays(self, now: float) -> None:
        self._report.add(now - self._first_left)
        self._surprise.add(min(max(self._error, 0), self._deadline / 2))  # the rest is a stall
        self._foreign = 0 if self.capacity.ours else max(self._surprise.mean, self._error)
        self.measured, self._first_left = True, inf
        self.report_time = self._report.high + self.capacity.disorder  # the peer waits for those
        tolerated = self._queue_limit + self._surprise.mean  # jitter passes for a queue
        depth = self._depth.limit
        if self._burst.limit < inf and self._burst.limit > self.capacity.rate * INSTANT:
            depth = min(depth, self._burst.limit / self.capacity.rate)
        self.target = min(tolerated, DEEP * depth)

    def _follow_queue(self, now: float) -> None:
        """The queue behind one keyframe stands too, but drains before the path counts as full."""
        capacity, ours = self.capacity, self.capacity.ours
        met, foreseen = self.delay - capacity.disorder, self.delay - self._error
        self._narrow.review(met, foreseen, self.target, ours, now)
        long = min(self.target, self._queue_limit) / 2 + capacity.disorder
        if not (self.delay > long and ours):
            self._standing_since = inf
            return
        self._standing_since = min(self._standing_since, self._sent_at)
        if self._sent_at - self._standing_since > self._deadline / 2:
            self.full_at = now
            capacity.forget_faster_times()
