"""Tells the sender the fate of every packet, in the order of their numbers.

A fate is final once told. So a gap holds back all that follows it, for as long as packets on this
path have lately been overtaken. Each acknowledgement repeats the times of the one before it, and
the losses of many more, so that losing one costs nothing.
"""

from collections import deque
from heapq import heappop, heappush
from itertools import chain
from math import inf

from ..wire.acks import LOST, MAX_SPANS, Span, bonded_interval, pack_ack, without_times
from .arrivals import WINDOW, Arrivals

SOONEST, LATEST, A_DEADLINE = 0.01, 0.025, 4
"""The interval between acknowledgements is a quarter of the deadline, within these seconds.
Sooner would cost more wake-ups than it saves messages, and later would let a queue grow unseen."""

CALM, CALM_SHARE = 3.0, 1 / 2
"""After so many seconds with no queue, and no loss that a resend could mend, the interval is this
share of the deadline, up to that of a thin stream. No news is urgent then, so both ends wake less.
"""

THIN_BYTES, THIN_INTERVAL = 1000, 0.1
"""While less than this has come it waits so long, or acknowledging would cost as much as the
stream."""

URGENCY = 8
"""Where a resend can help, a loss is told at once and twice, up to so many times an interval."""

REPEATS, OLDER_SPANS = 16, 12
"""So many acknowledgements tell of each loss, as far as so many spans reach. They outlast an outage
of the way back that is several deadlines long."""

LEAD = 1 / 3
"""The share of the interval by which a bonded path tells early, if the session is awake anyway.
Several paths then share one wake-up."""

_CROWDED = MAX_SPANS // 3  # leaves room for the repetition


class Acknowledger:
    def __init__(self, arrivals: Arrivals, deadline: float, *, bonded: bool = False) -> None:
        self.wake_at = inf
        self.resends_help = True
        self._arrivals, self._deadline, self._bonded = arrivals, deadline, bonded
        self._interval = min(max(deadline / A_DEADLINE, SOONEST), LATEST)
        self._calm_interval = min(max(deadline * CALM_SHARE, SOONEST), THIN_INTERVAL)
        self._thin_interval, self._calm_from = THIN_INTERVAL, -inf
        if bonded:  # the sender tells a dead path by its silence
            self._interval = self._calm_interval = self._thin_interval = bonded_interval(deadline)
        self._lead = LEAD * self._interval if bonded else 0
        self._next = 0  # all below have their fate
        self._ahead: list[tuple[int, int, float]] = []  # a heap of the runs beyond a gap
        self._news: list[Span] = []
        self._news_bytes, self._news_since, self._news_of_loss = 0, inf, False
        self._previous: list[Span] = []
        self._older: deque[list[Span]] = deque(maxlen=REPEATS)  # newest first, without times
        self._told_at, self._tell_at = -inf, inf

    @property
    def held_back(self) -> int:
        """Runs that wait behind a gap."""
        return len(self._ahead)

    def note(self, first: int, count: int, size: int | None, now: float) -> None:
        """A run has arrived. Without a size it is told of only when others are."""
        if first == self._next and not self._ahead:
            self._next += count
            self._add(count, now)
        elif first >= self._next:
            heappush(self._ahead, (first, count, now))
            self._settle(now)
        if size is not None:
            self._news_bytes += size
            if now < self._news_since:
                self._news_since = now
            if self._news_bytes < THIN_BYTES:
                interval = self._thin_interval
            else:
                interval = self._interval if now < self._calm_from else self._calm_interval
            if self._news_since + interval < self._tell_at:
                self._tell_by(self._news_since + interval)

    def alert(self, now: float) -> None:
        """The path is new, or a packet has queued or may be resent."""
        self._calm_from = now + CALM

    def poll(self, now: float) -> bytes | None:
        """The body of an acknowledgement, if one is due."""
        if self.wake_at > now + self._lead:
            return None
        self._settle(now)
        early = 0 if self._news_of_loss or not self._news_bytes else self._lead
        body = self._tell(now) if self._tell_at <= now + early else None
        self.wake_at = min(self._tell_at, self._gap_expires)
        return body

    @property
    def _gap_expires(self) -> float:
        if not self._ahead:
            return inf
        return self._ahead[0][2] + self._arrivals.patience(self._deadline)

    def _settle(self, now: float) -> None:
        while self._ahead:
            first, count, arrival = self._ahead[0]
            if first > self._next:
                if self._gap_expires > now and len(self._ahead) < WINDOW:
                    self.wake_at = min(self.wake_at, self._gap_expires)
                    return
                self._add(first - self._next, LOST)
                if self.resends_help:
                    self.alert(now)
                    self._news_of_loss = True
                    self._tell_by(self._told_at + self._interval / URGENCY)
            heappop(self._ahead)
            self._next = first + count
            self._add(count, arrival)
            self._tell_by(arrival + self._thin_interval)

    def _add(self, count: int, arrival: float) -> None:
        news = self._news
        if news and news[-1][1] == arrival:
            count += news.pop()[0]
        news.append((count, arrival))
        if len(news) >= _CROWDED:
            if self._news_bytes:
                self._tell_by(self._told_at)
            else:  # nothing that the sender waits for
                news[:] = without_times(news)

    def _tell_by(self, when: float) -> None:
        if when < self._tell_at:
            self._tell_at, self.wake_at = when, min(self.wake_at, when)

    def _tell(self, now: float) -> bytes:
        news, older = self._news[::-1], without_times([*chain(*self._older)])
        body = pack_ack(self._next, [*news, *self._previous, *older[:OLDER_SPANS]], now)
        self._older.appendleft(without_times(self._previous))
        self._previous, self._news = news, []
        self._told_at = now
        self._tell_at = now + 2 * self._interval / URGENCY if self._news_of_loss else inf
        self._news_bytes, self._news_since, self._news_of_loss = 0, inf, False
        return body
