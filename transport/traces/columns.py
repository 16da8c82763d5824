"""A table's columns of times and of delays: their names, their units and their numbers.

`Timing` adds them to a table that tells of its losses, or makes the trace of one that has nothing
else. There the rows are numbered by their times, so that missing rows show as lost.
"""

from __future__ import annotations

import re
from array import array
from datetime import UTC, datetime
from math import nan

import numpy as np

from midaslink.fec import ConfigError

from .files import TIME_OF_DAY, Clock, Line
from .trace import (
    MAX_DELAY,
    OTHER_PACE,
    Floats,
    Integers,
    Samples,
    Trace,
    check_length,
    interval_of,
    median_of,
    rolling,
    trace_of,
)

_UNITS = {
    "s|secs?|seconds?": 1.0,
    "ms|msecs?|millis|milliseconds?": 1e-3,
    "[uµμ]s|usecs?|micros|microseconds?": 1e-6,
    "ns|nsecs?|nanos|nanoseconds?": 1e-9,
}
_UNIT = rf"(?:in)?(?P<unit>{'|'.join(_UNITS)})?"
_TIME = re.compile(
    r"(?:unix|epoch|frame|send|sent|tx|relative|rel|elapsed|date|utc|local)?"
    rf"(?:timestamp|time|ts|t|epoch|relative|elapsed|date|sent|sentat)(?:utc|epoch|relative)?{_UNIT}"
)
DELAY = re.compile(
    r"(?:(?P<one_way>(?:oneway)?delay|owd|oneway(?:latency)?)"
    rf"|(?:icmp|ping)?(?:rtt|roundtrip(?:time|delay)?|latency|responsetime|ping(?:time)?)){_UNIT}"
)

_EPOCH = (1e8, 1e11)  # seconds from 1973 on: a Unix time fits in only one of the units
_NUMBER = re.compile(rf"([-+]?[0-9.,]{{1,40}}(?:e[-+]?[0-9]{{1,2}})?) ?{_UNIT}")
_GROUPING = re.compile(r"(?<=\d)[ '\u2019\xa0\u202f](?=\d{3})")
_GROUPED = re.compile(r"[-+]?\d{1,3}(?:[.,]\d{3})+")
_DOUBTFUL = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_OTHER_MARK = {".": ",", ",": "."}
_UNCLEAR = "has a {!r} that may or may not be the decimal mark; write numbers like 1234.5"
_NO_REPLY = re.compile(
    r"|-+|\*|-1(?:[.,]0+)?|nan|#?n/?a|null|none|inf|lost|loss|.*time[d -]*out\.?"
)

_MOST_CLOCKS = 3  # columns of times that are compared
_FASTEST = 1e-4  # seconds from row to row; less is more likely a spreadsheet's count of days
_FIRST_GUESS = 0.2  # the quantile of the gaps that is one step, even if most rows are missing
_ON_GRID = 0.3  # steps: how far from a whole number of them a gap may be
_MOST_ON_GRID = 0.9  # the share of the gaps that must be on the grid
_STEADY = 21  # rows; so many long gaps in a row are a slower pace, and not losses
_SAME_TIME = 1e-6  # seconds


class Timing:
    """Unless they are `needed`, columns that cannot be read are left out with a note."""

    def __init__(self, names: list[str], delimiter: str | None, *, needed: bool) -> None:
        delays = [(at, name) for at, name in enumerate(map(DELAY.fullmatch, names)) if name]
        times = [(at, name) for at, name in enumerate(map(_TIME.fullmatch, names)) if name]
        self.notes: list[str] = []
        self.place = delays[0][0] if delays else 0
        """Of the column of delays."""
        self._delays = _Delays(delays[0][1], delimiter) if delays else None
        self._clocks = {at: _Times(name, delimiter) for at, name in times[:_MOST_CLOCKS]}
        self._needed, self._blanks, self._left_out = needed, 0, set[str]()
        self._numbers, self._came = array("q"), array("b")
        if len(delays) > 1:
            self.notes.append(f"Took its first column of delays, {delays[0][1][0]}.")

    def add(self, line: Line, cells: list[str], number: int, came: bool | None) -> None:
        """Where no column says whether it `came`, a row without a delay was lost."""
        if not self._delays:
            return
        try:
            filled = self._delays.add(line, _cell(cells, self.place) if came is not False else "")
        except ConfigError as error:
            self._leave_out("Some of its delays", error)
            self._delays.skip()
            filled = True
        self._blanks += came is None and not filled
        self._came.append(filled if came is None else came)
        for place, clock in list(self._clocks.items()):
            try:
                clock.add(line, _cell(cells, place))
            except ConfigError as error:
                del self._clocks[place]
                if self._numbers or not self._clocks:  # else it never was a column of times
                    self._leave_out("Its times", error)
                    self._clocks.clear()
                    break
        self._numbers.append(number)

    def by_numbers(self, kind: str, numbers: range) -> Trace | None:
        """None if it has no delays."""
        if not self._delays or np.isnan(self._delays.seconds()).all():
            return None
        rows, times = np.subtract(self._numbers, numbers.start), self._times()
        return self._trace(kind, self._delays, rows, len(numbers), times)

    def by_times(self) -> Trace:
        assert self._delays
        rows, times = np.asarray(self._numbers), self._times()
        if times is None:
            return self._trace("a table of delays", self._delays, rows, len(rows), None)
        if fitted := _number_rows(times, self._delays.seconds()):
            rows, times = fitted
            if missing := int(rows.max()) + 1 - len(np.unique(rows)):
                self.notes.append(f"Took {missing:,} rows that are missing from its pace as lost.")
        else:
            self.notes.append(
                "Its times are too uneven or coarse to show whether rows are missing."
            )
        kind = f"a table of times and {'delays' if self._delays.one_way else 'round trips'}"
        return self._trace(kind, self._delays, rows, int(rows.max(initial=-1)) + 1, times)

    def _leave_out(self, what: str, error: ConfigError) -> None:
        if self._needed:
            raise error
        if what not in self._left_out:
            self._left_out.add(what)
            self.notes.append(f"{what} are left out, since {error}.")

    def _has_clear_marks(self, column: _Column, what: str) -> bool:
        try:
            column.check_marks()
        except ConfigError as error:
            self._leave_out(what, error)
            return False
        return True

    def _times(self) -> Floats | None:
        """Those of the finest column: a spreadsheet may have rounded another."""
        if not self._clocks or not self._numbers:
            return None
        clock = max(self._clocks.values(), key=lambda each: len(np.unique(each.seconds())))
        if not self._has_clear_marks(clock, "Its times"):
            return None
        if clock.unit_assumed:
            interval = interval_of(self._numbers, clock.seconds())
            if interval and interval < _FASTEST:
                self._leave_out(
                    "Its times", ConfigError(f"the {clock.name} column is not in seconds")
                )
                return None
            self.notes.append(
                f"Took {clock.name} as seconds; a heading like {clock.name}_ms gives another unit."
            )
        return clock.seconds()

    def _trace(
        self, kind: str, column: _Delays, rows: Integers, length: int, times: Floats | None
    ) -> Trace:
        if self._blanks:
            self.notes.append(f"Took {self._blanks:,} rows without a delay as lost.")
        if column.unit_assumed:
            self.notes.append(
                f"Took {column.name} as milliseconds; a heading like {column.name}_s gives another "
                "unit."
            )
        came = np.asarray(self._came, bool)
        delays = column.seconds()[came] / (1 if column.one_way else 2)
        if not self._has_clear_marks(column, "Its delays"):
            delays[:] = np.nan
        samples = Samples(length, rows[came], delays, None if times is None else times[came])
        interval = None if times is None else interval_of(rows, times)
        return trace_of(kind, samples, interval, median_of(2 * delays), self.notes)


def _cell(cells: list[str], place: int) -> str:
    return cells[place] if place < len(cells) else ""


class _Column:
    """Gathers one column's cells. `name` is its heading, as _TIME or DELAY matched it."""

    def __init__(self, name: re.Match[str], delimiter: str | None) -> None:
        self.name = name[0]
        self.unit_assumed = False
        self._unit = _scale(name["unit"])
        self._values = array("d")
        self._delimiter = delimiter
        self._mark = ""  # the decimal mark, once a cell has shown it
        self._doubtful: dict[str, Line] = {}  # the first line like 1.234, and like 1,234
        self._has_whole = False

    def seconds(self) -> Floats:
        return np.asarray(self._values)

    def check_marks(self) -> None:
        """Refuses a column in which 1.234 may mean 1234."""
        may_be_whole = self._has_whole or (self._unit or 1) < 1e-3 or len(self._doubtful) > 1
        for mark, line in self._doubtful.items():
            if mark != self._mark and (self._mark or may_be_whole or mark == self._delimiter):
                line.refuse(_UNCLEAR.format(mark))

    def _number(self, line: Line, cell: str) -> tuple[float, float | None] | None:
        """With the unit that the cell names."""
        if not (match := _NUMBER.fullmatch(_GROUPING.sub("", cell.lower()))):
            return None
        digits = match[1]
        mark = max(".,", key=digits.rfind)
        if mark not in digits:
            self._has_whole = True
        elif _DOUBTFUL.fullmatch(digits) and (mark, self._delimiter) != (".", ","):
            self._doubtful.setdefault(mark, line)
        else:
            mark = mark if digits.count(mark) == 1 else _OTHER_MARK[mark]
            if self._mark not in ("", mark):
                line.refuse(_UNCLEAR.format(mark))
            self._mark = mark
        if _OTHER_MARK[mark] in digits and not _GROUPED.fullmatch(digits.partition(mark)[0]):
            return None
        try:
            number = float(digits.replace(_OTHER_MARK[mark], "").replace(",", "."))
        except ValueError:
            return None
        return number, _scale(match["unit"])


class _Delays(_Column):
    def __init__(self, name: re.Match[str], delimiter: str | None) -> None:
        super().__init__(name, delimiter)
        self.one_way = bool(name["one_way"])

    def add(self, line: Line, cell: str) -> bool:
        """Returns whether the cell has a delay, and does not stand for a loss."""
        if _NO_REPLY.fullmatch(cell.lower()):
            self._values.append(nan)
            return False
        if not (number := self._number(line, cell)):
            line.refuse(f"has {cell!r} in the column of delays, not a number")
        unit = number[1] or self._unit
        self.unit_assumed |= not unit
        if not 0 <= (delay := number[0] * (unit or 1e-3)) <= MAX_DELAY:
            line.refuse(f"has {cell!r} in the column of delays, not from zero to an hour")
        self._values.append(delay)
        return True

    def skip(self) -> None:
        self._values.append(nan)


class _Times(_Column):
    def __init__(self, name: re.Match[str], delimiter: str | None) -> None:
        super().__init__(name, delimiter)
        self._clock = Clock()
        self._is_clock: bool | None = None

    def add(self, line: Line, cell: str) -> None:
        time = self._of_clock(cell) if ":" in cell else self._of_number(line, cell)
        if self._is_clock is None:
            self._is_clock = ":" in cell
        if time is None or self._is_clock != (":" in cell):
            line.refuse(
                f"has {cell!r} in the column of times; give each time as a number of seconds, "
                "or like 2024-05-03 14:30:00.25"
            )
        self._values.append(time)

    def _of_clock(self, cell: str) -> float | None:
        try:
            if re.match(r"\d{4}-.*:.*:", cell):
                moment = datetime.fromisoformat(cell)
                return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        except ValueError:
            pass
        stamp = TIME_OF_DAY.fullmatch(cell)
        return self._clock.seconds(stamp) if stamp else None

    def _of_number(self, line: Line, cell: str) -> float | None:
        if not (number := self._number(line, cell)):
            return None
        time, unit = number
        if not (unit or self._unit):
            fitting = [each for each in _UNITS.values() if _EPOCH[0] < time * each < _EPOCH[1]]
            self._unit, self.unit_assumed = (fitting or [1.0])[0], not fitting
        return time * (unit or self._unit or 1)


def _scale(unit: str | None) -> float | None:
    if not unit:
        return None
    return next(scale for names, scale in _UNITS.items() if re.fullmatch(names, unit))


def _number_rows(times: Floats, round_trips: Floats) -> tuple[Integers, Floats] | None:
    """Each row's number and time of sending, or None if the rows keep no pace.

    The times may be of sending or of the reply, and the ones that are more even were of sending.
    """
    if len(times) < 2:
        return None
    usual = np.nanmedian(round_trips) if not np.isnan(round_trips).all() else 0
    readings = (times, times - np.nan_to_num(round_trips, nan=usual))
    fits = [(*fit, sent_at) for sent_at in readings if (fit := _fit(sent_at))]
    if not fits:
        return None
    _, numbers, sent_at = min(fits, key=lambda fit: fit[0])
    return numbers, sent_at


def _fit(times: Floats) -> tuple[float, Integers] | None:
    """How far the gaps are from whole steps, and the numbers."""
    order = np.argsort(times, kind="stable")
    gaps = np.diff(times[order])
    if (
        distinct := gaps > _SAME_TIME
    ).mean() < _MOST_ON_GRID:  # stamps that are coarser than the pace
        return None
    guess = np.quantile(gaps[distinct], _FIRST_GUESS, method="lower")
    step = np.median(gaps[(gaps > guess / 2) & (gaps < guess * 1.5)])
    pace = np.full(len(gaps), step)
    if len(gaps) > _STEADY:
        slowest = rolling(rolling(gaps, _STEADY, np.min), _STEADY, np.max)
        pace = np.where(slowest > OTHER_PACE * step, slowest, step)
    steps = np.rint(gaps / pace)
    errors = np.abs(gaps / pace - steps)
    if (errors < _ON_GRID).mean() < _MOST_ON_GRID:
        return None
    # A row that was sent late is no loss, if the next one is early by as much.
    late = (steps[:-1] > 1) & (steps[1:] == 0) & distinct[1:]
    steps[:-1] -= late
    steps[distinct & (steps == 0)] = 1
    check_length(int(steps.sum()))
    numbers = np.empty(len(times), np.int64)
    numbers[order] = np.append(0, np.cumsum(steps))
    return float(errors.mean()), numbers
