"""Logs of ping on Linux and macOS. A reply counts however late it came."""

import re
from array import array
from collections.abc import Iterable
from datetime import datetime
from math import nan

import numpy as np

from midaslink.fec import ConfigError

from .pace import interval_of
from .ping_run import WRAP, Run, Summary
from .samples import Samples, median_of, trace_of
from .trace import Line, Trace, check_length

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

_SLOWED = 0.01  # seconds: the pace that iputils falls to while replies are missing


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
            text = text if text.startswith("Request") and _follows(text, log.run) else ""
        if not log.take(text, stamp) and not _NOISE.fullmatch(text):
            is_title = place < 2 and not log.run.seen
            if not (is_title or line.cut_off):
                line.refuse("is not a line that ping prints in English (LC_ALL=C)")
    return log.finish()


class _Log:
    """Puts the runs of a log end to end."""

    def __init__(self) -> None:
        self.run = Run()
        self._length, self._received = 0, array("q")
        self._intervals, self._round_trips, self._sent_at = array("d"), array("d"), array("d")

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
            if int(received) and not self.run.received:
                raise ConfigError(
                    "its summary counts replies that it does not list; ping without -q"
                )
            self.run.summary = Summary(
                0 if bsd else 1, int(sent), int(received), int(duration or 0) / 1e3
            )
        else:
            return False
        return True

    def finish(self) -> Trace:
        self._next_run()
        interval, notes = interval_of(self._intervals), []
        unstamped_losses = len(self._received) < self._length and np.isnan(self._sent_at).all()
        if unstamped_losses and interval and interval < _SLOWED:
            notes.append(
                "A fast ping slows down while replies are missing, so outages may be longer than "
                "they seem. Record with -D."
            )
        delays = np.divide(self._round_trips, 2)
        samples = Samples(self._length, self._received, delays, self._sent_at)
        return trace_of("a ping log", samples, interval, median_of(self._round_trips), notes)

    def _note(self, low: int, sent_at: float | None, *, duplicate: bool = False) -> int:
        if (number := self.run.place(low, sent_at, duplicate=duplicate)) is None:
            self._next_run()
            number = low
        self.run.note(number)
        return number

    def _next_run(self, first: int | None = None) -> None:
        run, numbers = self.run, self.run.numbers()
        self._received.extend(self._length + number - numbers.start for number in run.received)
        self._round_trips += run.round_trips
        if run.received:  # the time between two runs is no outage
            self._sent_at += array("d", [nan]) + run.sent_at[1:] if self._length else run.sent_at
        self._intervals.extend(run.intervals())
        self._length += len(numbers)
        check_length(self._length)
        self.run = Run(first)


def _follows(text: str, run: Run) -> bool:
    return text.endswith(f" {(run.seen.stop or 1) % WRAP}")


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
