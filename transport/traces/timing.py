"""What a table's delays and times add to it, or make of it if it has nothing else."""

from array import array

import numpy as np

from midaslink.fec import ConfigError

from .columns import DELAY, TIME, Column, Delays, Times
from .pace import Floats, Integers, interval_of, paces_of
from .rows import number_rows
from .samples import Samples, median_of, trace_of
from .trace import Line, Trace

_MOST_CLOCKS = 3  # columns of times that are compared
_FASTEST = 1e-4  # seconds from row to row; less is more likely a spreadsheet's count of days


class Timing:
    """Unless they are `needed`, columns that cannot be read are left out with a note."""

    def __init__(self, names: list[str], delimiter: str | None, *, needed: bool) -> None:
        delays = [(at, name) for at, name in enumerate(map(DELAY.fullmatch, names)) if name]
        times = [(at, name) for at, name in enumerate(map(TIME.fullmatch, names)) if name]
        self.notes: list[str] = []
        self.place = delays[0][0] if delays else 0
        """Of the column of delays."""
        self._delays = Delays(delays[0][1], delimiter) if delays else None
        self._clocks = {at: Times(name, delimiter) for at, name in times[:_MOST_CLOCKS]}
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
        if fitted := number_rows(times, self._delays.seconds()):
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

    def _has_clear_marks(self, column: Column, what: str) -> bool:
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
            interval = interval_of(paces_of(self._numbers, clock.seconds()))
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
        self, kind: str, column: Delays, rows: Integers, length: int, times: Floats | None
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
        interval = None if times is None else interval_of(paces_of(rows, times))
        return trace_of(kind, samples, interval, median_of(2 * delays), self.notes)


def _cell(cells: list[str], place: int) -> str:
    return cells[place] if place < len(cells) else ""
