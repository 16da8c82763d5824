"""Logs of Windows' ping, read by their shape, since the words differ by language and code page.

It numbers nothing, but prints one line for each request: a reply has an address and a time, and
a failure is a sentence without one.
"""

import re
from collections import Counter
from collections.abc import Iterable
from enum import Enum, auto
from math import nan

import numpy as np

from .files import TIME_OF_DAY, Clock, Line
from .ping import Replies
from .trace import Trace

_INTERVAL = 1.0  # seconds; it has no option for another
_LONGEST_LINE = 300  # characters; it bounds the time that the patterns below may take
_MOST_STRAYS = 100  # different lines outside a run that are remembered

_ADDRESS = re.compile(r"\d{1,3}(?:\.\d{1,3}){3}|[\da-f]{0,4}(?::[\da-f]{0,4}){2,7}(?:%\d+)?", re.A)
_TIME = re.compile(r"[=<][^\d=<]{0,2}(\d{1,7}) ?[^\d=<,.][^\d=<,]{0,11}(?:= ?\d{1,3})?$", re.A)
_TTL_ALONE = re.compile(r"[^=<]*= ?\d+ ?TTL ?= ?\d+")
_COUNTS = re.compile(r"[^\d=:]+:[^\d=]+= ?(\d{1,10})[^\d=]+= ?\d", re.A)
_SHELL = re.compile(r"(?:PS )?[A-Z]:\\.*>.*|\^C|\w+[-+](?:C|Break|Pause|Untbr|Attn)", re.I)


class _Shape(Enum):
    HEADER = auto()
    REPLY = auto()
    FAILURE = auto()
    COUNTS = auto()
    NOISE = auto()
    UNKNOWN = auto()


def is_windows_ping_log(lines: list[Line]) -> bool:
    shapes = [_shape(_unstamped(line.text)[1])[0] for line in lines]
    failed = shapes.count(_Shape.FAILURE) > len(shapes) / 2 or _Shape.COUNTS in shapes
    begun = _Shape.REPLY in shapes or (_Shape.HEADER in shapes and failed)
    return begun and shapes.count(_Shape.UNKNOWN) < len(shapes) / 2


def read_windows_ping(lines: Iterable[Line]) -> Trace:
    log, clock = _Log(), Clock()
    for place, line in enumerate(lines):
        stamp, text = _unstamped(line.text)
        shape, value = _shape(text)
        if line.cut_off and not log.is_whole(shape, text):
            break
        if shape is _Shape.HEADER:
            log.start()
        elif shape is _Shape.REPLY:
            log.reply(value / 1e3, clock.seconds(stamp) if stamp else nan, text)
        elif shape is _Shape.FAILURE:
            log.fail(text)
        elif shape is _Shape.COUNTS:
            log.check(line, value)
        elif shape is _Shape.UNKNOWN and (place > 1 or log.length):  # else a title
            line.refuse("is not a line that Windows' ping prints")
    return log.finish()


class _Log:
    """Puts the runs of a log end to end."""

    def __init__(self) -> None:
        self.length = 0
        self._replies = Replies()
        self._start: int | None = None  # of this run, if its header was seen
        self._running = False
        self._strays: Counter[str] = Counter()  # since a summary, or before the first reply
        self._last_failure = self._last_reply = ""
        self._checked = 0  # how many samples a summary has borne out

    def start(self) -> None:
        self._start, self._running = self.length, True
        self._strays.clear()

    def reply(self, round_trip: float, stamp: float, text: str) -> None:
        self._resume()
        first_of_run = self._start is not None and (self._replies.numbers or [-1])[-1] < self._start
        self._replies.add(self.length, round_trip, nan if first_of_run else stamp - round_trip)
        self._last_reply = text
        self.length += 1

    def fail(self, text: str) -> None:
        if self._running:
            self._last_failure = text
            self.length += 1
        elif text in self._strays or len(self._strays) < _MOST_STRAYS:
            self._strays[text] += 1

    def check(self, line: Line, sent: int) -> None:
        """Ctrl-Break prints a summary and goes on, and Ctrl-C may leave one request open."""
        self._resume()
        if self._start is not None:
            if not 0 <= sent - (listed := self.length - self._start) <= 1:
                line.refuse(f"counts {sent:,} requests, but {listed:,} lines stand for one")
            self._checked = self.length
        self._running = False

    def is_whole(self, shape: _Shape, text: str) -> bool:
        """Whether a last line without an end is more than the start of a line."""
        if shape is _Shape.REPLY:
            return text.count("=") + text.count("<") >= max(1, self._last_reply.count("="))
        return shape is _Shape.FAILURE and (text == self._last_failure or text.endswith("。"))

    def finish(self) -> Trace:
        notes, lost = [], self.length > len(self._replies)
        if lost and self._checked < self.length:
            notes.append("Took each line without a time as a lost request; no summary checks that.")
        if lost and np.isnan(self._replies.sent_at).all():
            notes.append(
                "Windows' ping waits up to 4 s for a missing reply, so outages may be longer than "
                "they seem."
            )
        return self._replies.trace("a log of Windows' ping", self.length, _INTERVAL, notes)

    def _resume(self) -> None:
        """Strays were failures after all, except for a title, which comes once."""
        at_top = not self.length and self._start is None
        self.length += sum(times for times in self._strays.values() if times > 1 or not at_top)
        self._strays.clear()
        self._running = True


def _shape(text: str) -> tuple[_Shape, int]:
    """With a reply's milliseconds, or the number of requests in a summary."""
    if len(text) > _LONGEST_LINE or "seq=" in text:
        return _Shape.UNKNOWN, 0
    if not text or _SHELL.fullmatch(text):
        return _Shape.NOISE, 0
    rest, addresses = _ADDRESS.subn("", text)
    if addresses and (time := _TIME.search(rest)) and not _TTL_ALONE.fullmatch(rest):
        return _Shape.REPLY, int(time[1])
    if not addresses and (counts := _COUNTS.match(rest)):
        return _Shape.COUNTS, int(counts[1])
    if text.endswith((":", "\uff1a")):
        sized = addresses and re.search(r"\d", rest)
        return _Shape.HEADER if sized else _Shape.NOISE, 0
    if not addresses and "TTL" not in rest and ("%" in rest or rest.count("=") > 1):
        return _Shape.NOISE, 0  # the rest of a summary
    is_sentence = (
        not re.search("[=<]", rest) and len(re.findall(r"[^\x00-@]", rest)) > len(rest) / 2
    )
    return _Shape.FAILURE if is_sentence else _Shape.UNKNOWN, 0


def _unstamped(text: str) -> tuple[re.Match[str] | None, str]:
    stamp = TIME_OF_DAY.match(text)
    return stamp, text[stamp.end() :].lstrip(" \t-:|") if stamp else text
