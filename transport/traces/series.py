"""Files with a number of milliseconds on each line: rate traces and delay traces."""

import re
from array import array
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from midaslink.fec import ConfigError

from ..inputs.text import FilePath, decode
from .files import read_file
from .lines import lines_of
from .trace import Line

LONGEST_LAP = 7 * 86_400_000
"""Milliseconds in a week. A later time is a clock's reading, and no offset into a recording."""

_TITLE_LINES = 2  # a title and a column's name
_LONGEST_LINE = 200  # characters; it bounds the time that the patterns below may take
_FILLER = ",;\"' \t\xa0"
_NUMBER = re.compile(r"([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[-+]?[0-9]{1,2})?)\s*(?:ms)?", re.I)
_WORDS = re.compile(r"[^\W\d]{2}")
_SPOILT_SAMPLE = re.compile(
    r"[-+]?(nan|inf|infinity|null|none|na|lost|timeout)|#.*"  # it stands for a missing number
    r"|[-+.0-9]+([,;\t].*|\s*\w+)|[^\s\d]+\s*[.0-9]+",  # a number with something beside it
    re.I,
)
_OTHER_UNIT = re.compile(r"[(\[_]([nuµ]?s|(?:micro|nano)?sec(?:ond)?s?)[)\]]?$", re.I)

_T = TypeVar("_T")

MAX_DELAY = 3600.0
"""Seconds. It is far above any link's, so more is a mistake of units."""


def read_slots(path: FilePath) -> Sequence[int]:
    """The milliseconds of a trace in Mahimahi's form. Raises ConfigError."""
    return _read(path, "rate trace", parse_slots)


def read_delays(path: FilePath) -> Sequence[float]:
    """The delays in seconds, from a file that has them in milliseconds. Raises ConfigError."""
    return _read(path, "delay trace", parse_delays)


def parse_slots(text: str) -> Sequence[int]:
    slots, latest = array("q"), 0.0
    for line, time in milliseconds_in(text):
        if not time.is_integer():
            line.refuse("is not a whole number of milliseconds")
        if time < latest:
            line.refuse(f"is before the {latest:.0f} above it; give times from the start, in order")
        if time > LONGEST_LAP:
            line.refuse("is over the limit of a week; count milliseconds from the trace's start")
        slots.append(int(latest := time))
    if not slots:
        raise ConfigError("it has no times")
    if not latest:
        raise ConfigError("it needs a time above zero, since it repeats after its last")
    return slots


def parse_delays(text: str) -> Sequence[float]:
    delays = array("d")
    for line, delay in milliseconds_in(text):
        if delay > 1000 * MAX_DELAY:
            line.refuse("is over the limit of an hour; give delays in milliseconds")
        delays.append(delay / 1000)
    if not delays:
        raise ConfigError("it has no delays")
    return delays


def _read(path: FilePath, what: str, parse: Callable[[str], _T]) -> _T:
    return read_file(path, what, lambda data: parse(decode(data)))


def milliseconds_in(text: str) -> Iterator[tuple[Line, float]]:
    begun = False
    for place, line in enumerate(lines_of(text)):
        if len(cell := line.text.strip(_FILLER)) > _LONGEST_LINE:
            line.refuse("is too long; give one number of milliseconds a line")
        if number := _NUMBER.fullmatch(cell):
            if (value := float(number[1])) < 0:
                line.refuse("is below zero")
            begun = True
            yield line, value
        elif begun or place >= _TITLE_LINES or not _is_title(cell):
            line.refuse(_why_no_number(cell))
        elif _OTHER_UNIT.search(cell):
            line.refuse("names another unit; give milliseconds")


def _is_title(cell: str) -> bool:
    return bool(_WORDS.search(cell)) and not _SPOILT_SAMPLE.fullmatch(cell)


def _why_no_number(cell: str) -> str:
    if re.fullmatch(r"[0-9.]+,[0-9.,]+", cell):
        return "has a comma; give one number a line, written like 1234.5"
    if re.search(r"[,;\s]", cell):
        return "is not one number; give a single column of milliseconds"
    return "is not a number of milliseconds"
