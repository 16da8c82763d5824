"""Whether a path of a bonded session is answering.

The peer acknowledges within a known time, so a silence shows well before any loss does. It may be
an outage, a stall, or one lost acknowledgement. With another path at hand that hardly matters.
"""

from collections import deque
from math import inf

from ..wire.acks import bonded_interval
from .congestion import INITIAL_ACK_TIMEOUT, CongestionController
from .delay import Smoothed
from .sent_packets import Sent, SentPackets

SLOP = 0.004
"""Seconds that the timers of the two ends may add to an answer."""

MOST_JITTER = 1 / 6
"""The share of the deadline that an answer may take longer for the path's jitter. Waiting for more
would leave no time for a copy."""

FAILURE, LONGEST_FAILURE, UNANSWERED = 1 / 2, 0.5, 3
"""The path has failed, and not just lost a packet, when so many sendings are overdue by this share
of the deadline, or by so many seconds."""

FAILURE_MEMORY, MAX_FAILURES = 60.0, 64
"""Seconds and count. As with outages, a minute shows a habit and still lets a path recover."""


class Liveness:
    def __init__(
        self, sent: SentPackets, congestion: CongestionController, deadline: float, now: float
    ) -> None:
        self.interval = bonded_interval(deadline)
        self.answer_time = INITIAL_ACK_TIMEOUT
        """The most that it takes from a packet's leaving the bottleneck to its acknowledgement."""
        self.answered_at, self.since = -inf, now
        self.failures: deque[float] = deque(maxlen=MAX_FAILURES)
        """When the recent ones ended."""
        self._sent, self._congestion, self._deadline = sent, congestion, deadline
        self._round_trip = Smoothed()  # without any queue on the way out
        self.gone = False
        """Whether it has left the session, or another has taken its place."""
        self.silent_from = inf
        """When an answer is overdue."""
        self.awaited: Sent | None = None
        """The packet that is first in line, as of the last review."""

    def review(self) -> None:
        """Call this when another packet has become first in line."""
        self.awaited = self._sent.unacked[0] if self._sent.unacked else None
        if not self.gone:
            self.silent_from = self._answer_due(self.awaited) if self.awaited else inf

    def has_failed(self, now: float) -> bool:
        """Whether it has been silent for longer than chance explains. Any thread may ask."""
        if self.gone:
            return True
        if now <= self.silent_from:
            return False
        try:  # another thread may shorten the queue between a look at its length and this
            oldest, later = self._sent.unacked[0], self._sent.unacked[UNANSWERED - 1]
        except IndexError:
            return False
        due = max(self._answer_due(oldest), later.at + self.answer_time)
        return now > due + min(FAILURE * self._deadline, LONGEST_FAILURE)

    def leave(self, now: float) -> None:
        self.gone, self.silent_from = True, min(self.silent_from, now)

    def answered(self, had_failed: bool, way_back: float, now: float) -> None:
        """An acknowledgement has come. `way_back` is its time of travel, from the peer's clock."""
        congestion, failures = self._congestion, self.failures
        if had_failed and self.answered_at > -inf:
            failures.append(now)
        while failures and failures[0] < now - FAILURE_MEMORY:
            failures.popleft()
        if congestion.measured:
            self.answered_at = now
            self._round_trip.add(max(congestion.lowest + way_back, 0), first_spread=0)
            jitter = min(congestion.jitter, MOST_JITTER * self._deadline)
            waits = self.interval + SLOP + jitter + congestion.reordering
            self.answer_time = self._round_trip.high + waits
        self.review()

    def _answer_due(self, sent: Sent) -> float:
        """For the packet that is first in line."""
        return self._congestion.first_leaves_at(sent) + self.answer_time
