"""What a path's bottleneck is like: how fast it serves our packets, and how long a queue it holds.

A packet's *service* is the time from when it could have left the bottleneck, being both sent and
first in line, until it did. Bytes over service is the rate, but only a lower bound: behind another
flow's queue, or under jitter, packets leave as far apart as they were sent, whatever the rate.
The second of a *packet pair*, sent right after the first, cannot mislead in that way. So the rate
is the greater of the two measures, and unlimited until the second has been taken.

A queue overflows when it is as long as it ever gets, and a radio loses packets whatever the queue.
So the depth shows in more losses among packets that met the longest queues than among the rest.
"""

from math import exp, expm1, inf

from .sent_packets import Sent

PACKET_PAIR_GAP = 0.00002
"""Seconds between two packets that count as none. With more, a fast and even stream would measure
its own rate."""

BLUR = 0.0005
"""Seconds of service that may be only the timers' doing."""

QUICK, STEADY = 0.1, 2.0
"""Seconds of memory: for the next packets, since a cellular link changes that fast; and for
choices that last."""

AVERAGING = 8
"""Where packets overtake each other, the quick memory grows by so many times their lead, so that
one such packet hardly moves the rate."""

FULL = 0.75
"""The bottleneck is busy with our packets if the lower bound is this share of the rate. The rest
allows for the error of both measures."""

DEEP = 0.7
"""The share of the longest recent wait that counts as a long queue, with room for jitter."""

EVIDENCE, CONTRAST, LEAST_LOSS = 1.5, 3, 0.02
"""An overflow needs more than so many separate losses in a long queue, at so many times the share
of the others plus this much. One outage, or a radio's usual loss, must not pass for it."""

AGAIN = 0.8
"""A loss at this share of the depth that was found needs no such evidence, unless the queue has
since been that much longer."""

MEMORY, RECENT = 5.0, 1.0
"""Seconds: of evidence, long enough to span a few keyframes; and of the longest wait."""

REGROWTH = 0.03
"""How fast the depth is taken to grow each second without an overflow, in case it has."""


class _Mean:
    """Bytes over seconds of service, both fading with time."""

    __slots__ = ("seconds", "size", "until")

    def __init__(self) -> None:
        self.size, self.seconds, self.until = 0.0, 0.0, -inf

    def add(self, size: float, seconds: float, until: float, memory: float) -> None:
        """Of a long service, the start has already faded."""
        kept, length = exp((self.until - until) / memory), seconds / memory
        weight = -expm1(-length) / length if length > 0 else 1
        self.size = self.size * kept + size * weight
        self.seconds, self.until = self.seconds * kept + seconds * weight, until

    def rate(self, stalled: float = 0) -> float:
        seconds = self.seconds + stalled - BLUR
        return self.size / seconds if seconds > 0 else inf


class RateEstimator:
    def __init__(self) -> None:
        self.rate = self.steady_rate = inf
        """Bytes a second on the wire."""
        self.left_at = -inf
        """The latest time at which a packet is known to have left the bottleneck."""
        self.reordering = 0.0
        """By how many seconds packets have lately overtaken others. That much is not a queue."""
        self.measured_at = -inf
        """When the newest packet pair was sent."""
        self._previous = -inf, -inf, 0.0  # when that packet was sent and left, and its service
        self._after_empty = False
        self._all, self._sure = _Mean(), _Mean()
        self._all_steady, self._sure_steady = _Mean(), _Mean()
        self._size = self._seconds = self._sure_size = self._sure_seconds = 0.0  # not yet in those

    @property
    def ours(self) -> bool:
        """Whether any wait on the path is behind our own packets."""
        return self._all.rate() >= FULL * self.rate and self.rate < inf

    def stalled_rate(self, stalled: float) -> float:
        """The rate, had the next packet been in service for so long."""
        steady = max(self._all_steady.rate(stalled), self._sure_steady.rate(stalled))
        return min(steady, self.rate)

    def served(self, sent: Sent, left_at: float) -> None:
        service = max(left_at - max(self.left_at, sent.at), 0)
        previous_sent, previous_left, previous_service = self._previous
        # One that was sent early in the service of the one before has waited behind it too.
        paired = sent.at - previous_sent <= PACKET_PAIR_GAP + previous_service / 2
        # An empty packet's service is part of the lowest delay, so many would inflate the rate.
        idle, self._after_empty = self._after_empty and not sent.bodies[0], not sent.bodies[0]
        if paired or service > BLUR or not idle:
            self._size += sent.size
            self._seconds += service
        if paired:
            self._sure_size += sent.size
            self._sure_seconds += left_at - max(previous_left, sent.at)  # reordering cancels out
            self.measured_at = sent.at
        elif (count := len(sent.bodies)) > 1:  # the others came with the first
            self._sure_size += sent.size * (count - 1) / count
            self.measured_at = sent.at
        if left_at >= self.left_at:
            self.left_at = left_at
        else:
            self.reordering = max(self.reordering, self.left_at - left_at)
        self._previous = sent.at, left_at, service

    def skip(self) -> None:
        """A packet has passed at an unknown time, so the next one's service is unknown too."""
        self._previous = -inf, -inf, 0.0

    def conclude(self) -> None:
        """Call this after each acknowledgement."""
        if not self._size:
            return
        self.reordering *= exp((self._all.until - self.left_at) / STEADY)
        quick = QUICK + AVERAGING * self.reordering
        self._all.add(self._size, self._seconds, self.left_at, quick)
        self._all_steady.add(self._size, self._seconds, self.left_at, STEADY)
        if self._sure_size:
            self._sure.add(self._sure_size, self._sure_seconds, self.left_at, quick)
            self._sure_steady.add(self._sure_size, self._sure_seconds, self.left_at, STEADY)
        self._size = self._seconds = self._sure_size = self._sure_seconds = 0
        self.rate = max(self._all.rate(), self._sure.rate())
        self.steady_rate = max(self._all_steady.rate(), self._sure_steady.rate())

    def forget_faster_times(self) -> None:
        """The path is full, so what it carries now is what it can."""
        for steady, quick in ((self._all_steady, self._all), (self._sure_steady, self._sure)):
            if steady.rate() * FULL > self.rate:
                steady.size, steady.seconds = quick.size, quick.seconds
        self.steady_rate = min(self.steady_rate, self.rate / FULL)


class QueueDepth:
    """A `wait` behind our earlier packets may be in seconds or in bytes. The limit follows it."""

    def __init__(self, shortest: float) -> None:
        """A wait up to `shortest` is no queue."""
        self._shortest = shortest
        self.limit = self._found = inf
        self._longest = self._deep_losses = 0.0
        self._sent, self._lost = [0.0, 0.0], [0.0, 0.0]  # in short queues and in long ones
        self._losing = False

    def arrived(self, count: int, wait: float) -> None:
        if wait > self._longest:
            self._longest = wait
        self._sent[wait > self._shortest and wait >= DEEP * self._longest] += count
        self._losing = False

    def lost(self, count: int, wait: float) -> bool:
        """Returns whether the queue overflowed."""
        deep = wait > self._shortest and wait >= DEEP * self._longest
        self._sent[deep] += count
        self._lost[deep] += count
        self._deep_losses += deep and not self._losing
        self._losing = True
        by_chance = self._sent[1] * self._lost[0] / (self._sent[0] + 1)
        stands_out = self._lost[1] > CONTRAST * (by_chance + 1) + LEAST_LOSS * self._sent[1]
        as_before = AGAIN * self._found <= wait and self._longest * AGAIN <= self._found
        if not (deep and (as_before or (stands_out and self._deep_losses > EVIDENCE))):
            return False
        self.limit = self._found = self._found if as_before else max(wait, self._longest)
        return True

    def age(self, seconds: float) -> None:
        kept = exp(-seconds / MEMORY)
        self._longest *= exp(-seconds / RECENT)
        self._deep_losses *= kept
        for counts in (self._sent, self._lost):
            counts[0] *= kept
            counts[1] *= kept
        self.limit *= 1 + REGROWTH * seconds
