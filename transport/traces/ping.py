"""Logs of ping on Linux and macOS. A reply counts however late it came."""

import re
from dataclasses import dataclass, field
from datetime import datetime
from statistics import median

from .trace import Line, Trace, all_but

_STAMP = re.compile(
    r"\[?(?:(?P<unix>\d{9,10}\.\d+)"
    r"|(?P<date>\d{4}-\d\d-\d\d[ T])?(?P<time>\d\d:\d\d:\d\d(?:\.\d+)?))"
    r"(?:Z|[+-]\d\d:?\d\d)?\]?:?\s*"
)
_HEADER = re.compile(r"PING6?\b.*(?:bytes of data|(?P<bsd>: \d+ data bytes|-->)|\) \d+ data bytes)")
_REPLY = re.compile(r"\d+ bytes from .*seq=(\d{1,9})\b.*?(?:time[=<](\d+(?:\.\d+)?) ?ms.*)?")
_NO_REPLY = re.compile(
    r"(?:Request timeout for|no answer yet for|From .*) icmp_seq[= ](\d{1,9})\b.*"
)
_SUMMARY = re.compile(r"(\d{1,12}) packets transmitted, \d+ .*?(?:time (\d{1,15})ms)?")
_NOISE = re.compile(
    r"|--- .* statistics ---|(?:rtt|round-trip) min/.*|pipe \d+|(?:Start|End) time:.*|ping6?: .*"
    r"|\d+/\d+ packets, .*|\d+ bytes from [^=]*|Vr HL TOS .*|4 +5 +[0-9a-f]{2} .*"
)
_WRAP = 1 << 16


@dataclass
class _Run:
    first: int | None = None
    """The first request's number: 1 on Linux and 0 on macOS."""
    newest: int | None = None
    transmitted: int | None = None
    received: set[int] = field(default_factory=set)
    seen: list[int] = field(default_factory=list)
    sent_at: dict[int, float] = field(default_factory=dict)
    round_trips: list[float] = field(default_factory=list)
    duration: float | None = None

    def note(self, low: str) -> int:
        """A request's number, carried on past the wrap. Only a short step back is a late reply."""
        near = int(low) if self.newest is None else self.newest
        number = near + (int(low) - near + 1000) % _WRAP - 1000
        self.newest = max(near, number)
        self.seen.append(number)
        return number

    def numbers(self) -> range:
        earliest = min(self.seen, default=0)
        first = earliest if self.first is None else min(self.first, earliest if self.seen else 1)
        end = max(self.seen, default=first - 1) + 1
        return range(first, max(end, first + (self.transmitted or 0)))

    def intervals(self) -> list[float]:
        times = sorted(self.sent_at.items())
        if len(times) > 1:
            stride = min(10, len(times) - 1)  # stamps may be coarser than the interval
            return [
                (b - a) / (n - m) for (m, a), (n, b) in zip(times, times[stride:], strict=False)
            ]
        sent = len(self.numbers())
        return [self.duration / (sent - 1)] if self.duration and sent > 1 else []


def is_ping_log(lines: list[Line]) -> bool:
    texts = (_unstamped(line)[1] for line in lines[:20])
    return any(_HEADER.match(t) or _REPLY.fullmatch(t) or _NO_REPLY.fullmatch(t) for t in texts)


def read_ping(lines: list[Line], *, cut_off: bool) -> Trace:
    """`cut_off` says that the last line has no end, so it may be only the start of one."""
    runs = [_Run()]
    for place, line in enumerate(lines):
        partial = cut_off and place == len(lines) - 1
        stamp, text = _unstamped(line)
        if partial and not (text.endswith(("ms", ")")) or "transmitted," in text):
            text = text if text.startswith("Request") and _follows(text, runs[-1]) else ""
        if header := _HEADER.match(text):
            runs.append(_Run(first=0 if header["bsd"] else 1))
        elif not _take(runs[-1], text, stamp) and not _NOISE.fullmatch(text):
            is_title = place < 2 and not runs[-1].seen
            if not (is_title or partial):
                line.refuse("is not a line that ping prints")

    received, length = [], 0
    for run in runs:
        numbers = run.numbers()
        received += [length + number - numbers.start for number in run.received]
        length += len(numbers)
    intervals = [each for run in runs for each in run.intervals()]
    interval = float(f"{median(intervals):.3g}") if intervals else 0
    rtt = median([each for run in runs for each in run.round_trips] or [0])
    return Trace("a ping log", all_but(received, length), max(interval, 0) or None, rtt or None)


def _follows(text: str, run: _Run) -> bool:
    return text.endswith(f" {((run.newest or 0) + 1) % _WRAP}")


def _take(run: _Run, text: str, stamp: float | None) -> bool:
    if silence := _NO_REPLY.fullmatch(text):
        run.note(silence[1])
    elif reply := _REPLY.fullmatch(text):
        number = run.note(reply[1])
        run.received.add(number)
        run.round_trips += [float(reply[2]) / 1e3] if reply[2] else []
        if stamp is not None and reply[2]:
            run.sent_at.setdefault(number, stamp - float(reply[2]) / 1e3)
    elif summary := _SUMMARY.fullmatch(text):
        run.transmitted, run.duration = int(summary[1]), int(summary[2] or 0) / 1e3
    else:
        return False
    return True


def _unstamped(line: Line) -> tuple[float | None, str]:
    text = line.text.removeprefix("^C")
    if not (match := _STAMP.match(text)):
        return None, text
    try:
        moment = (match["date"] or "2000-01-01 ") + (match["time"] or "")
        seconds = float(match["unix"] or datetime.fromisoformat(moment + "+00:00").timestamp())
    except ValueError:
        line.refuse("has a time stamp that is not a time")
    return seconds, text[match.end() :].removeprefix("^C")
