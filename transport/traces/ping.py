"""Logs of ping on Linux and macOS. A reply counts however late it came.

A log may hold several runs, and a line gives only the low 16 bits of its request's number. The
readers of fping and of Windows' ping gather their `Replies` in the same way.
"""

import re
from array import array
from collections.abc import Iterable
from datetime import datetime
from math import nan
from typing import NamedTuple

import numpy as np

from midaslink.fec import ConfigError

from .files import Line
from .trace import (
    MAX_SAMPLES,
    Floats,
    Samples,
    Trace,
    check_length,
    median_of,
    paces_of,
    trace_of,
    usual_pace,
    widened,
)

WRAP = 1 << 16

_FEW = 10  # requests: how far into a run its first line is, and how far behind a duplicate
_MANY = 1000  # requests: how far before a log's first line a late reply may lie
_SLOWED = 0.01  # seconds: the pace that iputils falls to while replies are missing

_STAMP = re.compile(
    r"\[?(?:(?P<unix>\d{9,10}\.\d+)"
    r"|(?P<date>\d{4}-\d\d-\d\d[ T])?(?P<time>\d\d:\d\d:\d\d(?:\.\d+)?))"
    r"(?:Z|[+-]\d\d:?\d\d)?\]?:?\s*"
)
_HEADER = re.compile(r"PING6?\b.*(?:bytes of data|\d data bytes|-->)")
_FROM_ZERO = re.compile(r"(?:\)|\bfrom \S+|^PING6? \S+): \d+ data bytes|-->")  # not iputils' header
_REPLY = re.compile(r"\d+ bytes from .*seq=(\d{1,9})\b.*?(?:time[=<](\d+(?:\.\d+)?) ?ms.*)?")
_TRANSLATED = re.compile(r"\d+ .* icmp_seq=\d+ ttl=")
_NO_REPLY = re.compile(
    r"(?:Request timeout for|no answer yet for|From .*) icmp_seq[= ](\d{1,9})\b.*"
)
_SUMMARY = re.compile(
    r"(\d{1,12}) packets transmitted, (\d{1,12}) (packets)?.*?(?:time (\d{1,15})ms)?"
)
_NOISE = re.compile(
    r"|--- .* statistics ---|(?:rtt|round-trip) min/.*|pipe \d+|(?:Start|End) time:.*|ping6?: .*"
    r"|\d+/\d+ packets, .*|\d+ bytes from [^=]*|Vr HL TOS .*|4 +5 +[0-9a-f]{2} .*"
    r"|PATTERN: 0x\w+|WARNING: .*"
)


def is_ping_log(lines: list[Line]) -> bool:
    texts = (unstamped(line)[1] for line in lines)
    return any(
        _HEADER.match(t) or _REPLY.fullmatch(t) or _NO_REPLY.fullmatch(t) or _TRANSLATED.match(t)
        for t in texts
    )


def read_ping(lines: Iterable[Line]) -> Trace:
    log = _Log()
    for place, line in enumerate(lines):
        stamp, text = unstamped(line)
        if line.cut_off and not (text.endswith(("ms", ")")) or "transmitted," in text):
            follows = text.endswith(f" {(log.run.seen.stop or 1) % WRAP}")
            text = text if text.startswith("Request") and follows else ""
        if not log.take(text, stamp) and not _NOISE.fullmatch(text):
            is_title = place < 2 and not log.run.seen
            if not (is_title or line.cut_off):
                line.refuse("is not a line that ping prints in English (LC_ALL=C)")
    return log.finish()


def unstamped(line: Line) -> tuple[float | None, str]:
    text = line.text.replace("\xa0", " ").removeprefix("^C")
    if not (match := _STAMP.match(text)):
        return None, text
    try:
        moment = (match["date"] or "2000-01-01 ") + (match["time"] or "")
        seconds = float(match["unix"] or datetime.fromisoformat(moment + "+00:00").timestamp())
    except ValueError:
        line.refuse("has a time stamp that is not a time")
    return seconds, text[match.end() :].removeprefix("^C")


class Replies:
    """Those of a log, by the number of their request. A time that a line lacks is NaN."""

    def __init__(self) -> None:
        self.numbers, self.round_trips, self.sent_at = array("q"), array("d"), array("d")

    def __len__(self) -> int:
        return len(self.numbers)

    def add(self, number: int, round_trip: float, sent_at: float) -> None:
        self.numbers.append(number)
        self.round_trips.append(round_trip)
        self.sent_at.append(sent_at)

    def trace(self, kind: str, requests: int, interval: float | None, notes: list[str]) -> Trace:
        samples = Samples(requests, self.numbers, np.divide(self.round_trips, 2), self.sent_at)
        return trace_of(kind, samples, interval, median_of(self.round_trips), notes)


class _Log:
    """Puts the runs of a log end to end."""

    def __init__(self) -> None:
        self.run = _Run()
        self._length, self._replies, self._paces = 0, Replies(), array("d")

    def take(self, text: str, stamp: float | None) -> bool:
        """Returns whether the line tells of any request."""
        if _HEADER.match(text):
            self._next_run(first=0 if _FROM_ZERO.search(text) else 1)
        elif silence := _NO_REPLY.fullmatch(text):
            self._note(int(silence[1]), stamp)
        elif reply := _REPLY.fullmatch(text):
            sent_at, round_trip = None, nan
            if reply[2]:
                round_trip = float(reply[2]) / 1e3
                sent_at = None if stamp is None else stamp - round_trip
            number = self._note(int(reply[1]), sent_at, duplicate="DUP!" in text)
            self.run.note_reply(number, sent_at, round_trip)
        elif summary := _SUMMARY.fullmatch(text):
            if self.run.summary:
                self._next_run()
            sent, received, bsd, duration = summary.groups("")
            if int(received) and not self.run.replies:
                raise ConfigError(
                    "its summary counts replies that it does not list; ping without -q"
                )
            self.run.summary = _Summary(
                0 if bsd else 1, int(sent), int(received), int(duration or 0) / 1e3
            )
        else:
            return False
        return True

    def finish(self) -> Trace:
        self._next_run()
        replies, interval, notes = self._replies, usual_pace(self._paces), []
        unstamped_losses = len(replies) < self._length and np.isnan(replies.sent_at).all()
        if unstamped_losses and interval and interval < _SLOWED:
            notes.append(
                "A fast ping slows down while replies are missing, so outages may be longer than "
                "they seem. Record with -D."
            )
        return replies.trace("a ping log", self._length, interval, notes)

    def _note(self, low: int, sent_at: float | None, *, duplicate: bool = False) -> int:
        if (number := self.run.place(low, sent_at, duplicate=duplicate)) is None:
            self._next_run()
            number = low
        self.run.seen = widened(self.run.seen, number)
        return number

    def _next_run(self, first: int | None = None) -> None:
        numbers, new = self.run.numbers(), self.run.replies
        self._paces.extend(self.run.paces())
        if new and self._length:
            new.sent_at[0] = nan  # the time between two runs is no outage
        self._replies.numbers.extend(self._length + each - numbers.start for each in new.numbers)
        self._replies.round_trips += new.round_trips
        self._replies.sent_at += new.sent_at
        self._length += len(numbers)
        check_length(self._length)
        self.run = _Run(first)


class _Summary(NamedTuple):
    first: int
    """The first request's number, as the wording shows."""
    transmitted: int
    received: int
    duration: float


class _Run:
    """One run of ping, and which request each of its lines is about."""

    def __init__(self, first: int | None = None) -> None:
        """`first` is the first request's number, if a header shows it: 1 on Linux, 0 on macOS."""
        self.summary: _Summary | None = None
        self.seen = range(0)
        """From the lowest number on any line to the highest."""
        self.replies = Replies()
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

    def note_reply(self, number: int, sent_at: float | None, round_trip: float) -> None:
        if self._answered.get(number % WRAP) == number:
            return
        self._answered[number % WRAP] = number
        self.replies.add(number, round_trip, nan if sent_at is None else sent_at)
        if sent_at is not None:
            self._stamped[1:] = [(number, sent_at)]

    def numbers(self) -> range:
        """The requests that the log covers. Without a header it may be only the end of the run."""
        first, summary = self._first, self.summary
        if summary and first is None and summary.received == len(self.replies):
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

    def paces(self) -> Floats:
        """Estimates of the time from request to request."""
        paces, summary = paces_of(self.replies.numbers, self.replies.sent_at), self.summary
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
