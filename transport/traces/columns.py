"""A table's columns of times and of delays: their names, their units and their numbers."""

import re
from array import array
from datetime import UTC, datetime
from math import nan

import numpy as np

from .pace import Floats
from .series import MAX_DELAY
from .stamps import TIME_OF_DAY, Clock
from .trace import Line

_UNITS = {
    "s|secs?|seconds?": 1.0,
    "ms|msecs?|millis|milliseconds?": 1e-3,
    "[uµμ]s|usecs?|micros|microseconds?": 1e-6,
    "ns|nsecs?|nanos|nanoseconds?": 1e-9,
}
_UNIT = rf"(?:in)?(?P<unit>{'|'.join(_UNITS)})?"
TIME = re.compile(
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


class Column:
    """Gathers one column's cells. `name` is its heading, as TIME or DELAY matched it."""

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


class Delays(Column):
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


class Times(Column):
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
