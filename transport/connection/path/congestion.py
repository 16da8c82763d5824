"""The congestion controller of one path: what the path is like, and how much may be sent on it.

`Path` tells it of every packet that is to be acknowledged, through the methods that start with
`on_`. It answers with its `rate`, and with a `Forecast` for the next packet. Its other public
members are estimates of delay, which the scheduler and the FEC policy use.

Another controller would be made in `Path.__init__`. It needs all of those members. It must feed
the `LossHistory`, and should answer `UNHINDERED` itself when it can, which spares the queues.

This one is driven by delay. It lets our packets queue for a share of the deadline, and holds
nothing back until the path has shown that it is narrow or that it stalls.

Times here are on the sender's clock, with the path's lowest delay taken off. So a packet that
*leaves* the bottleneck at its time of sending has met no queue, and one that leaves a deadline
after its message was born is just on time.
"""

from math import inf
from typing import NamedTuple

from ..wire.acks import UNTIMED
from .bottleneck import DEEP, QueueDepth, RateEstimator
from .delay import Smoothed, WindowedMin
from .loss_history import LossHistory
from .sent_packets import Sent, SentPackets

QUEUE_SHARE = 1 / 3
"""The share of the deadline for which our packets may queue on the path. Less leaves a cellular
link idle when it speeds up, and more is late when it slows down."""

SHORTEST_QUEUE = 0.002
"""Seconds. Timers cannot see a shorter one, so it is learnt as the bytes of one *burst*."""

INSTANT, SMALLEST_BURST = 0.0008, 1000
"""Packets sent within so many seconds, under a tick of the timers, are a burst. Its first packet,
of about so many bytes, waits for nothing."""

INITIAL_ACK_TIMEOUT = 1.0
"""Until the path has been measured; RFC 6298 starts from the same."""

_RTT_RISE = 1 / 4  # it falls at once and rises slowly, so that one stall does not rule out resends

TRUST_STEP, LONGEST_TRUST = 2.0, 30.0
"""Seconds for which the measured rate is trusted to hold packets back: what one acknowledgement
adds or takes away, and the most that there is. Under jitter a few packets can make any path look
slow, so only a long queue of our own earns that trust."""

STALE = 3.0
"""Seconds without news after which the rate is too old to act on: a cellular link has changed."""

MISSED = 0.5
"""A long queue has failed to appear if it was under this share of the forecast, far past its
error."""

STALL_MEMORY = 20.0
"""Seconds after which a stall is no sign of another. Stalls come in series, as while a modem
moves."""

STALL_GROWTH, LONGEST_STALL = 8, 5.0
"""A silence is no stall once it is so many times as long as the recent ones, or so many seconds.
Else a dead way back would hold the stream for good."""


class Forecast(NamedTuple):
    """For a packet that is sent now."""

    queue: float
    """Seconds behind our earlier ones."""
    rate: float
    """Bytes a second."""
    room: float
    """Bytes until the queue reaches its target."""
    jitter: float
    """How much later than all this says it may well be."""

    def within(self, room: float) -> "Forecast":
        """The same, with no more than so much room."""
        return self if room >= self.room else Forecast(self.queue, self.rate, room, self.jitter)


UNHINDERED = Forecast(0, inf, inf, 0)


class CongestionController:
    def __init__(self, sent: SentPackets, history: LossHistory, deadline: float) -> None:
        """It adds to the `history` all losses but those of an overflowing queue."""
        self.rate = self.steady_rate = inf
        """Bytes a second on the wire: for the next packets, and for choices that last."""
        self.rate_measured_at = -inf
        self.rtt: float | None = None
        self.measured = False
        """Whether any time of arrival has been told."""
        self.lowest = inf
        """The lowest delay, plus what the peer's clock is ahead. Infinite until it is measured."""
        self.delay = 0.0
        """Of the newest packet whose arrival is known."""
        self.target = self._queue_limit = QUEUE_SHARE * deadline
        """The longest that a packet should have to queue behind ours."""
        self.ack_timeout = INITIAL_ACK_TIMEOUT
        """The most that it usually takes from a packet's leaving until it is acknowledged here."""
        self.full_at = -inf
        """When our own traffic last kept a queue standing for long."""
        self.holds_until = -inf
        """Until then, what is sent into a silence would probably pile up."""
        self.passed = self.overflowed = 0
        """Packets so far."""
        self._sent, self._history, self._deadline = sent, history, deadline
        self._bottleneck = RateEstimator()
        self._depth, self._burst = QueueDepth(SHORTEST_QUEUE), QueueDepth(SMALLEST_BURST)
        self._sending, self._settling = _Burst(), _Burst()
        self._lowest, self._unqueued_time = WindowedMin(), 0.0
        self._ack_time, self._jitter = Smoothed(), Smoothed()
        self._free_at = -inf  # when all that has been sent will have left
        self._cross_traffic = 0.0  # the wait that is not behind our own packets
        self._trusted_until = self._narrow_until = -inf  # the latter also needs recent news
        self._stalls_until, self._longest_stall = -inf, 0.0
        self._standing_since = inf
        self._first_left, self._error = inf, 0.0  # of the packets in this acknowledgement
        self._concluded_at = self._sent_at = self._lost_until = -inf

    # What it answers

    def forecast(self, now: float) -> Forecast:
        """What a packet would meet."""
        if now >= self.holds_until:
            return UNHINDERED
        silence = now - self.overdue_at
        stalled = silence > self.target and self._is_a_stall(silence, now)
        if not (stalled or now < self._narrow_until):
            return UNHINDERED
        queue, rate = self.queue(now), self.rate
        if stalled:
            rate = self._bottleneck.stalled_rate(silence)
            queue = max(queue, self._sent.in_flight / rate - self._ack_time.mean)
        room = (self.target - queue) * rate if queue < self.target else 0
        if self._burst.limit < rate * INSTANT:  # it drains between two ticks
            room = min(room, max(DEEP * self._burst.limit - self._sending.size(now), 0))
        return Forecast(queue, rate, room, self._jitter.high)

    def queue(self, now: float) -> float:
        """Seconds behind our earlier packets, whether or not that is reason to hold back."""
        queue = self._free_at - self._bottleneck.reordering - now
        return queue if queue > 0 else 0

    def wait(self, now: float) -> float:
        """How long a packet would probably be delayed, for any cause."""
        return self.queue(now) + self._cross_traffic

    def leaves_at(self, behind: int) -> float:
        """When a packet will leave the bottleneck, given the bytes that were sent after it."""
        return self._free_at - behind / self.rate + self._cross_traffic

    @property
    def standing(self) -> bool:
        """Whether our own traffic has a queue on the path."""
        return self._standing_since < inf

    @property
    def overdue_at(self) -> float:
        """When the oldest unacknowledged packet should have been acknowledged."""
        if not self._sent.unacked:
            return inf
        sent_at, left_at = self._sent.unacked[0].at, self._bottleneck.left_at
        return (sent_at if sent_at > left_at else left_at) + self.ack_timeout

    @property
    def jitter(self) -> float:
        """How much later than expected a packet may well leave."""
        return self._jitter.high if self.measured else 0

    @property
    def reordering(self) -> float:
        """By how many seconds packets have lately overtaken others."""
        return self._bottleneck.reordering

    def first_leaves_at(self, sent: Sent) -> float:
        """When the packet that is first in line should have left the bottleneck."""
        service = min(sent.size / len(sent.bodies) / self.rate, self._deadline)
        return max(sent.at, self._bottleneck.left_at) + service

    # What it is told

    def on_sent(self, size: int, now: float) -> float:
        """So many bytes are sent. Returns when they should leave the bottleneck."""
        if self._burst.limit < inf:
            self._sending.add(size, now)
        self._free_at = (self._free_at if self._free_at > now else now) + size / self.rate
        return self._free_at

    def on_rtt(self, sample: float) -> None:
        rtt = sample if self.rtt is None else self.rtt
        self.rtt = max(min(rtt + _RTT_RISE * (sample - rtt), sample), 0)

    def on_acked(self, sent: Sent, arrival: float, now: float) -> None:
        """`arrival` is on the peer's clock."""
        count, bottleneck = len(sent.bodies), self._bottleneck
        self.passed += count
        before_last = self._settling.add(sent.size, sent.at) + sent.size * (count - 1) / count
        self._burst.arrived(count, before_last)
        if arrival == UNTIMED:
            bottleneck.skip()
            self._history.arrived(count, sent.at, None)
            return
        if self._standing_since == inf and self._sent_at > -inf:
            self._unqueued_time += sent.at - self._sent_at  # a queue must not become the lowest
        if arrival - self.lowest > now:  # impossible, so the peer's clock has jumped
            self._lowest = WindowedMin()
        self.lowest = self._lowest.observe(arrival - sent.at, self._unqueued_time)
        self._sent_at, left_at = sent.at, arrival - self.lowest
        self.delay, self._error = left_at - sent.at, left_at - sent.expected
        if (held := left_at - max(bottleneck.left_at, sent.at)) > self._deadline:
            recent = self._longest_stall if now < self._stalls_until else 0
            self._stalls_until, self._longest_stall = now + STALL_MEMORY, max(recent, held)
        elif self._lost_until - bottleneck.left_at > self._queue_limit:
            self._stalls_until = -inf  # this silence has turned out to be an outage
        if left_at < self._first_left:
            self._first_left = left_at
        self._depth.arrived(count, bottleneck.left_at - sent.at)
        bottleneck.served(sent, left_at)
        self._history.arrived(count, sent.at, self.delay)

    def on_lost(self, sent: Sent) -> None:
        count, self._lost_until = len(sent.bodies), sent.at
        wait, before = self._bottleneck.left_at - sent.at, self._settling.add(sent.size, sent.at)
        if wait > SHORTEST_QUEUE:
            overflow = self._depth.lost(count, wait)
        elif before > SMALLEST_BURST:
            overflow = self._burst.lost(count, before)
        else:
            overflow = self._depth.lost(count, 0) | self._burst.lost(count, 0)
        if overflow:
            if not self.overflowed:  # the losses that proved it were overflows too
                self._history.forget_losses()
            self.overflowed += count
            self._trusted_until = sent.at + LONGEST_TRUST
        else:
            self._history.lost(count, sent.at)

    def on_end_acks(self, now: float) -> None:
        """An acknowledgement has told all that it had."""
        self._bottleneck.conclude()
        self._follow_rates()
        for depth in (self._depth, self._burst):
            depth.age(min(now - self._concluded_at, self._deadline))
        self._concluded_at = now
        if self._first_left < inf:
            self._follow_delays(now)
            self._follow_queue(now)
        self.holds_until = max(self._narrow_until, self._stalls_until)
        free_at, byte_time = self._bottleneck.left_at, 1 / self.rate
        for sent in self._sent.unacked if byte_time else ():
            free_at = (free_at if free_at > sent.at else sent.at) + sent.size * byte_time
        self._free_at = free_at

    def on_rate(self, rate: float) -> None:
        """The peer has measured it, and tells no times of arrival."""
        self.rate = self.steady_rate = rate

    def on_full(self) -> None:
        """The path is full, so what it carries now is what it can."""
        self._bottleneck.forget_faster_times()
        self._follow_rates()

    def _follow_rates(self) -> None:
        bottleneck = self._bottleneck
        self.rate, self.steady_rate = bottleneck.rate, bottleneck.steady_rate
        self.rate_measured_at = bottleneck.measured_at

    def _follow_delays(self, now: float) -> None:
        self._ack_time.add(now - self._first_left)
        self._jitter.add(min(max(self._error, 0), self._deadline / 2))  # the rest is a stall
        self._cross_traffic = 0 if self._bottleneck.ours else max(self._jitter.mean, self._error)
        self.measured, self._first_left = True, inf
        self.ack_timeout = self._ack_time.high + self.reordering  # the peer waits for those
        tolerated = self._queue_limit + self._jitter.mean  # jitter passes for a queue
        depth = self._depth.limit
        if self._burst.limit < inf and self._burst.limit > self.rate * INSTANT:
            depth = min(depth, self._burst.limit / self.rate)
        self.target = min(tolerated, DEEP * depth)

    def _follow_queue(self, now: float) -> None:
        """The queue behind one keyframe stands too, but drains before the path counts as full.

        So it must be half as long as is allowed, and stand for half a deadline.
        """
        ours, reordering = self._bottleneck.ours, self.reordering
        met, foreseen = self.delay - reordering, self.delay - self._error
        if ours and met > self.target:
            trusted_until = max(self._trusted_until, now) + TRUST_STEP
            self._trusted_until = min(trusted_until, now + LONGEST_TRUST)
        elif foreseen > self.target and met < MISSED * foreseen:
            self._trusted_until -= TRUST_STEP
        self._narrow_until = min(self._trusted_until, now + STALE)
        long = min(self.target, self._queue_limit) / 2 + reordering
        if not (self.delay > long and ours):
            self._standing_since = inf
            return
        self._standing_since = min(self._standing_since, self._sent_at)
        if self._sent_at - self._standing_since > self._deadline / 2:
            self.full_at = now
            self.on_full()

    def _is_a_stall(self, silence: float, now: float) -> bool:
        """Whether all that is sent into this silence piles up.

        It may also be an outage, or the way back may have failed, and in both sending costs
        nothing. Only its end tells which, so it is taken to be what the last one was. But where
        news takes longer than the deadline, holding back would outlast a stall.
        """
        as_before = silence < min(STALL_GROWTH * self._longest_stall, LONGEST_STALL)
        return as_before and now < self._stalls_until and self._ack_time.mean < self._deadline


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
