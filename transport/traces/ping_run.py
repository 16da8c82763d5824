"""One run of ping: which request each line is about, given only the low 16 bits of its number."""

from array import array
from math import nan
from typing import NamedTuple

import numpy as np

from .pace import Floats, paces_of
from .trace import MAX_SAMPLES

WRAP = 1 << 16

_FEW = 10  # requests: how far into a run its first line is, and how far behind a duplicate
_MANY = 1000  # requests: how far before a log's first line a late reply may lie


class Summary(NamedTuple):
    first: int
    """The first request's number, as the wording shows."""
    transmitted: int
    received: int
    duration: float


class Run:
    def __init__(self, first: int | None = None) -> None:
        """`first` is the first request's number, if a header shows it: 1 on Linux, 0 on macOS."""
        self.summary: Summary | None = None
        self.seen = range(0)
        """From the lowest number on any line to the highest."""
        self.received = array("q")
        self.round_trips, self.sent_at = array("d"), array("d")
        """Of each that was received. NaN where the line has none."""
        self._first = first
        self._answered: dict[int, int] = {}  # the latest number with each value of the low bits
        self._stamped: list[tuple[int, float]] = []  # the first and the latest number, and when

    def place(self, low: int, sent_at: float | None, *, duplicate: bool) -> int | None:
        """The whole number of the request, or None if it belongs to a new run."""
        if self.summary:
            return None
        if not self.seen:
            return low
        newest = self.seen[-1]
        step = (low - newest + WRAP // 2) % WRAP - WRAP // 2
        if 0 < step <= _FEW:  # whatever the stamps say: ping may have been suspended
            return newest + step
        if low > _FEW and (far := self._by_the_clock(newest + step, sent_at)):
            return far
        if step <= 0 and newest + step >= (self.seen[0] - _MANY if self._first is None else 0):
            again = self._answered.get(low % WRAP) == newest + step and not duplicate
            return None if again and (step < -_FEW or (step and low <= 1)) else newest + step
        return None if low <= _FEW and step % WRAP > _MANY else newest + step % WRAP

    def note(self, number: int) -> None:
        seen = self.seen or range(number, number + 1)
        self.seen = range(min(seen.start, number), max(seen.stop, number + 1))

    def note_reply(self, number: int, sent_at: float | None, round_trip: float) -> None:
        if self._answered.get(number % WRAP) == number:
            return
        self._answered[number % WRAP] = number
        self.received.append(number)
        self.round_trips.append(round_trip)
        self.sent_at.append(nan if sent_at is None else sent_at)
        if sent_at is not None:
            self._stamped[1:] = [(number, sent_at)]

    def numbers(self) -> range:
        """The requests that the log covers. Without a header it may be only the end of the run."""
        first, summary = self._first, self.summary
        if summary and first is None and summary.received == len(self.received):
            first = summary.first
        seen = self.seen or range(first or 0, first or 0)
        start = seen.start if first is None else min(first, seen.start)
        if not summary:
            return range(start, seen.stop)
        if first is not None:
            return range(start, max(seen.stop, first + summary.transmitted))
        unanswered = (summary.first + summary.transmitted - seen.stop) % WRAP
        return range(
            start, seen.stop + unanswered * (unanswered <= summary.transmitted - summary.received)
        )

    def intervals(self) -> Floats:
        """Estimates of the time from request to request."""
        paces, summary = paces_of(self.received, self.sent_at), self.summary
        if not len(paces) and summary and summary.duration and summary.transmitted > 1:
            return np.array([summary.duration / (summary.transmitted - 1)])
        return paces

    def _by_the_clock(self, nearest: int, sent_at: float | None) -> int | None:
        """After a long silence, the number with the same low bits that the stamps bear out."""
        if sent_at is None or not self._stamped:
            return None
        (first, began), (latest, then) = self._stamped[0], self._stamped[-1]
        if then <= began:
            return None
        ahead = (sent_at - then) * (latest - first) / (then - began)
        if not WRAP / 4 < ahead < MAX_SAMPLES:
            return None
        expected = latest + ahead
        number = nearest + round((expected - nearest) / WRAP) * WRAP
        return number if abs(number - expected) < ahead / 5 else None
