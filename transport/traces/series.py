"""Files that hold nothing but numbers, and how they are told apart.

They are zeros and ones, a line each or run together, or a number of milliseconds on each line:
a rate trace or a delay trace.
"""

import re
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from midaslink.fec import ConfigError
from midaslink.fec.loss import Replay

from ..text import FilePath, decode
from .files import Line, lines_of, read_file
from .trace import MAX_DELAY, Samples, Trace, median_of, pattern_of, trace_of

LONGEST_LAP = 7 * 86_400_000
"""Milliseconds in a week. A later time is a clock's reading, and no offset into a recording."""

_FEWEST = 10  # numbers; fewer may rise by chance
_RISING = 0.95  # the share of steps that rise in a capacity file, even in a spoilt one
_RUN_TOGETHER = re.compile("0[01]+|[01]{4,}")
_IF_DELAYS = "if they are delays, put the line delay_ms above them"

_BETWEEN_BITS = re.compile(r"""(?<=[01])\.0+\b|[\s,;"'\[\]]""")
_CHUNK = re.compile(r".{1,65536}[\d.]*")  # it never ends inside a 1.0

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


def read_numbers(text: str, ones: str | None) -> Trace:
    try:
        bits = _bits(text, ones)
    except ConfigError:
        if ones or not _are_milliseconds(text):
            raise
    else:
        first = [line.text for line in islice(lines_of(text), _FEWEST)]
        if not ones and all(re.fullmatch("1[01]{1,2}", each) for each in first):
            return replace(bits, notes=(f"Took each digit as a sample; {_IF_DELAYS}.",))
        return bits
    steps = np.diff(array("d", (value for _, value in _milliseconds_in(text))))
    rises, falls = int((steps > 0).sum()), int((steps < 0).sum())
    if rises >= _FEWEST - 1 and rises >= _RISING * (rises + falls):
        return _capacity(text)
    if len(steps) < _FEWEST - 1 or (rises and not falls):
        raise ConfigError(f"it has too few different numbers to tell what they are; {_IF_DELAYS}")
    return _delays(text)


def read_slots(path: FilePath) -> Sequence[int]:
    """The milliseconds of a trace in Mahimahi's form. Raises ConfigError."""
    return read_file(path, "rate trace", lambda data: parse_slots(decode(data)))


def read_delays(path: FilePath) -> Sequence[float]:
    """The delays in seconds, from a file that has them in milliseconds. Raises ConfigError."""
    return read_file(path, "delay trace", lambda data: parse_delays(decode(data)))


def parse_slots(text: str) -> Sequence[int]:
    slots, latest = array("q"), 0.0
    for line, time in _milliseconds_in(text):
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
    for line, delay in _milliseconds_in(text):
        if delay > 1000 * MAX_DELAY:
            line.refuse("is over the limit of an hour; give delays in milliseconds")
        delays.append(delay / 1000)
    if not delays:
        raise ConfigError("it has no delays")
    return delays


def _bits(text: str, ones: str | None) -> Trace:
    bits = bytearray()
    for place, line in enumerate(lines_of(text)):
        piece = line.text if line.text in ("0", "1") else _without_filler(line.text)
        if not piece.strip("01"):
            if re.search(r"[01]{2}[,;]|[,;]\s*[01]{2}", line.text):
                line.refuse("looks like a table; give it a header with a lost, seq or rtt column")
            bits += piece.encode()
        elif bits or place > 1 or not _WORDS.search(line.text):  # else a title
            line.refuse(
                "is not zeros and ones, milliseconds, a log of ping or fping, or a table whose "
                "header names a lost, sequence or rtt column"
            )
    runs = re.finditer(b"0+" if ones == "received" else b"1+", bits)
    pattern = pattern_of((range(*run.span()) for run in runs), len(bits))
    return Trace("zeros and ones", pattern, ones_assumed=ones is None)


def _without_filler(text: str) -> str:
    """A chunk at a time, since `sub` makes an object of all that lies between two matches."""
    return "".join(_BETWEEN_BITS.sub("", chunk[0]) for chunk in _CHUNK.finditer(text))


def _are_milliseconds(text: str) -> bool:
    """Whether it starts as a series does, and is not zeros and ones with a mistake among them."""
    count = bits = 0
    try:
        for line, value in _milliseconds_in(text):
            count += 1
            bits += value in (0, 1) or bool(_RUN_TOGETHER.fullmatch(line.text))
    except ConfigError:
        pass
    return bits < count / 2


def _capacity(text: str) -> Trace:
    slots = parse_slots(text)
    note = (
        "Took each number as a millisecond at which 1,500 bytes may cross. If they are sequence "
        "numbers or delays, put the line seq or delay_ms above them."
    )
    pattern = Replay((), slots[-1])
    return Trace("a capacity trace in Mahimahi's form", pattern, 1e-3, slots=slots, notes=(note,))


def _delays(text: str) -> Trace:
    delays = np.asarray(parse_delays(text))
    note = (
        "Took each number as a one-way delay in milliseconds. If they are round trips, put the "
        "line rtt_ms above them."
    )
    samples = Samples(len(delays), np.arange(len(delays)), delays)
    return trace_of("a series of delays", samples, rtt=median_of(2 * delays), notes=[note])


def _milliseconds_in(text: str) -> Iterator[tuple[Line, float]]:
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
