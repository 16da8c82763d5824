"""The receiver's part: watches the path, sends feedback, and asks for what it lacks."""

from collections import deque
from math import inf

from ..paths.policy import queue_threshold, shortest_outage
from ..wire.feedback import MAX_RANGES, RECENT_OUTAGES, Feedback, pack_request
from ..wire.packets import FEEDBACK, REQUEST
from .arrivals import Arrivals, Gap

SOONEST, USUAL, LATEST = 0.02, 0.1, 1.0
"""Seconds between feedback packets: with news, on a busy path, and on a quiet one."""

BUSY_BYTES = 16_000
"""What must arrive for the usual interval to apply, so that feedback costs about 0.5%."""

REQUESTS_A_GAP = 3
MAX_GAPS = 4096

_QUEUE_PACKETS, _QUEUE_TIME = 5, 0.01  # a queue stands when so many were delayed, for so long


class Observer:
    def __init__(self, arrivals: Arrivals, deadline: float, *, asks: bool, now: float) -> None:
        self.wake_at = inf
        self._arrivals, self._deadline, self._asks = arrivals, deadline, asks
        self._threshold = queue_threshold(deadline) * 1e6
        self._fresh: deque[Gap] = deque(maxlen=MAX_GAPS)  # may yet turn out to be reordering
        self._wanted: deque[Gap] = deque(maxlen=MAX_RANGES)
        self._ask_at, self._asks_left = inf, 0
        self._received = self._lost = self._isolated = self._outages = 0
        self._recent: deque[float] = deque(maxlen=RECENT_OUTAGES)
        self._told_at, self._tell_at = now, inf
        self._bytes, self._least, self._most = 0, inf, -inf  # since the last feedback
        self._queued = self._queued_bytes = self._queue_rate = 0
        self._delays: tuple[int, int] | None = None
        self._previous: int | None = None
        self._jitter = 0.0
        self._queued_since, self._queue_start, self._queue_peak = now, 0, 0

    def saw_gap(self, gap: Gap) -> None:
        self._fresh.append(gap)
        self.wake_at = min(self.wake_at, gap.noticed)

    def saw_media(self, count: int, size: int, transit: int, base: int, now: float) -> None:
        """`transit` is the run's (arrival - stamp), and `base` the least of those of late."""
        self._received += count
        self._bytes += size
        if transit < self._least:
            self._least = transit
        if transit > self._most:
            self._most = transit
        if self._previous is not None:  # jitter, as in RFC 3550, is not a queue
            self._jitter += (abs(transit - self._previous) - self._jitter) / 16
            self._jitter *= (15 / 16) ** (count - 1)
        self._previous = transit
        if transit - base > self._threshold + 3 * self._jitter:
            self._saw_delayed(count, size, transit, now)
        else:
            self._queued = self._queue_rate = 0
        pause = USUAL if self._bytes >= BUSY_BYTES else LATEST
        if self._told_at + pause < self._tell_at:
            self._tell_by(self._told_at + pause)

    def poll(self, rtt: float | None, now: float) -> list[tuple[int, bytes]]:
        patience = min(1.25 * self._arrivals.reordering, self._deadline)
        while self._fresh and self._fresh[0].noticed + patience <= now:
            self._confirm(self._fresh.popleft(), now)
        packets = []
        if self._ask_at <= now and (request := self._request(rtt or 0, now)):
            packets.append((REQUEST, request))
        if self._tell_at <= now and (feedback := self._feedback(now)):
            packets.append((FEEDBACK, feedback))
        confirm_at = self._fresh[0].noticed + patience if self._fresh else inf
        self.wake_at = min(confirm_at, self._ask_at, self._tell_at)
        return packets

    def _saw_delayed(self, count: int, size: int, transit: int, now: float) -> None:
        """The queue behind one large message drains. Only one that is still being fed stands."""
        self._queued += count
        if self._queued == count:
            self._queued_since, self._queued_bytes = now, 0
            self._queue_start = self._queue_peak = transit
            return
        self._queued_bytes += size
        self._queue_peak = max(self._queue_peak, transit)
        lasted = now - self._queued_since
        if not self._queue_rate:
            fed_for = lasted - (transit - self._queue_start) / 1e6  # on the sender's clock
            draining = transit < self._queue_peak - self._jitter
            if draining or self._queued < _QUEUE_PACKETS or min(fed_for, lasted) < _QUEUE_TIME:
                return
            self._least = transit  # what came before the queue no longer counts
            self._tell_by(self._told_at + SOONEST)
        self._queue_rate = int(self._queued_bytes / lasted)

    def _tell_by(self, when: float) -> None:
        self._tell_at = min(self._tell_at, when)
        self.wake_at = min(self.wake_at, when)

    def _confirm(self, gap: Gap, now: float) -> None:
        runs = self._arrivals.missing(gap)
        for run in runs:
            self._lost += len(run)
            lasted = len(run) * gap.spacing
            if len(run) > 1 and lasted > shortest_outage(self._deadline):
                self._outages += 1
                self._recent.appendleft(lasted)
                self._tell_by(self._told_at + SOONEST)
            else:
                self._isolated += len(run)
        if runs and self._asks:
            self._wanted.append(gap)
            self._ask_at, self._asks_left = now, REQUESTS_A_GAP

    def _request(self, rtt: float, now: float) -> bytes:
        """All that could still come in time. The sender answers each number only once."""
        wanted = self._wanted
        while wanted and wanted[0].noticed + self._deadline < now + rtt:
            wanted.popleft()
        self._asks_left -= 1
        self._ask_at = now + max(rtt / 4, 0.003) if wanted and self._asks_left else inf
        return pack_request([run for gap in wanted for run in self._arrivals.missing(gap)])

    def _feedback(self, now: float) -> bytes:
        if self._bytes:
            self._delays = int(self._least), int(self._most - self._least)
        counts = self._received, self._lost, self._isolated, self._outages
        self._told_at, self._tell_at = now, inf
        self._bytes, self._least, self._most = 0, inf, -inf
        if not self._delays:
            return b""
        return Feedback(*counts, *self._delays, self._queue_rate, tuple(self._recent)).pack()
