"""CSV with a column that says whether each packet was lost, of sequence numbers, or of delays.

SRT's statistics are a table too, but no trace, so their refusal passes on what they do tell.
"""

import csv
import re
from array import array
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple, NoReturn

import numpy as np

from midaslink.fec import ConfigError
from midaslink.fec.loss import Replay

from .columns import DELAY, Timing
from .files import Line
from .trace import Trace, check_length, median_of, pattern_of, widened

_MAX_ROW = 65_536

_NAMES = {
    "lost": re.compile(r"(is|was|packet|pkt)?(lost|loss|dropped|drop|missing|erased)"),
    "received": re.compile(r"(is|was|packet|pkt)?(received|recv|arrived|delivered|success|ok)"),
    "sequence": re.compile(r"(icmp|rtp|packet|pkt)?(seq|sequence)(no|nr|num|number|id)?"),
}
_TRUTH = {
    **dict.fromkeys(("1", "true", "yes", "y", "t"), True),
    **dict.fromkeys(("0", "false", "no", "n", "f"), False),
}
_HEADER_WITHIN = 6  # lines
_WRAPS = (1 << 16, 1 << 32)
_FURTHEST_BACK = 10_000
_MOST_REPEATS = 4  # different numbers in a row; more are a second run, and not duplicates
_RESTART = "starts the sequence again; split the file there"

_SRT_ENDS = (("pktRecv", "pktRcvRetrans", "pktRcvLoss"), ("pktSent", "pktRetrans", "pktSndLoss"))
_SRT_COLUMNS = ("msRTT", *_SRT_ENDS[0], *_SRT_ENDS[1])
_SRT_NUMBER = re.compile(r"[0-9]{1,15}(?:[.,][0-9]{1,15})?")


class Header(NamedTuple):
    place: int
    delimiter: str | None
    """None for columns that spaces set apart."""
    names: list[str]
    """In lower case, and with letters and digits alone."""
    columns: dict[str, int]
    """Those that tell of losses."""


def read_table(lines: Iterable[Line], header: Header) -> Trace:
    columns, rows = header.columns, islice(lines, header.place, None)
    heading, width = next(rows).text, len(header.names)
    flag = next((role for role in ("lost", "received") if role in columns), None)
    timing = Timing(header.names, header.delimiter, needed=not columns)
    sequence, arrived = _Sequence(), array("q")
    numbers = range(0)
    for line in rows:
        if line.text == heading:
            continue
        if len(line.text) > _MAX_ROW:
            line.refuse(f"is over the limit of {_MAX_ROW:,} characters a row")
        cells = _cells_of(line, header.delimiter)
        if line.cut_off and not columns and not any(cells[timing.place :]):
            break
        if header.delimiter == "\t" and not columns:  # a line is stripped of its last tabs
            cells += [""] * (width - len(cells))
        if len(cells) <= max(columns.values(), default=timing.place) or any(cells[width:]):
            line.refuse(f"does not have the header's {width} columns")
        sequenced = "sequence" in columns
        number = sequence.place(line, cells[columns["sequence"]]) if sequenced else numbers.stop
        numbers = widened(numbers, number)
        check_length(numbers.stop - numbers.start)  # `len` overflows on a wild number
        came = _truth(line, cells[columns[flag]], flag) == (flag == "received") if flag else None
        timing.add(line, cells, number, came)
        if came is not False:
            arrived.append(number)
    if not columns:
        return timing.by_times()
    kind = f"a table with a {flag or 'sequence'} column"
    return timing.by_numbers(kind, numbers) or Trace(
        kind, _all_but(arrived, numbers), notes=tuple(timing.notes)
    )


def find_header(lines: list[Line]) -> Header | None:
    """A title above it may speak of delay, so of those with only delays the lowest counts."""
    found = list(_headers(lines))
    wordy = [each for each in found if not any(map(str.isdigit, each.names))]
    headers = wordy or [each for each in found if each.columns]  # a row may say "ping" or "lost"
    of_losses = next((header for header in headers if header.columns), None)
    return of_losses or max(headers, key=lambda header: header.place, default=None)


def _headers(lines: list[Line]) -> Iterator[Header]:
    for place, line in enumerate(lines[:_HEADER_WITHIN]):
        if len(line.text) > _MAX_ROW:
            continue
        following = lines[place + 1].text[:_MAX_ROW] if place + 1 < len(lines) else ""
        spaced = [None] * (len(line.text.split()) == len(following.split()) > 1)
        for delimiter in (*(each for each in ";\t,|" if each in line.text), ",", *spaced):
            names = [re.sub(r"[\W_]", "", cell.lower()) for cell in _cells_of(line, delimiter)]
            columns = {
                role: column
                for column, name in reversed(list(enumerate(names)))
                for role, pattern in _NAMES.items()
                if pattern.fullmatch(name)
            }
            if columns and re.search(r"\d|\b(true|false|yes|no|[tfyn])\b", following, re.I):
                yield Header(place, delimiter, names, columns)
            elif _heads_delays(names, lines[place + 1 :], delimiter):
                yield Header(place, delimiter, names, {})


def _heads_delays(names: list[str], below: list[Line], delimiter: str | None) -> bool:
    """A word like "Ping" may as well be a title above other data."""
    name = next(filter(None, map(DELAY.fullmatch, names)), None)
    if not name or not below or len(below[0].text) > _MAX_ROW:
        return False
    if not name["unit"] and not any(line.text[:_MAX_ROW].strip('01,; \t"') for line in below):
        return False
    return len(names) == 1 or len(_cells_of(below[0], delimiter)) > 1 or delimiter == "\t"


def _all_but(received: "array[int]", numbers: range) -> Replay:
    """The pattern of the samples with these numbers, of which those in `received` arrived."""
    marks = (
        np.concatenate(([numbers.start - 1], np.asarray(received), [numbers.stop])) - numbers.start
    )
    marks.sort()
    gaps = np.flatnonzero(np.diff(marks) > 1)
    return pattern_of((range(marks[i] + 1, marks[i + 1]) for i in gaps), len(numbers))


def _cells_of(line: Line, delimiter: str | None) -> list[str]:
    try:
        cells = (
            next(csv.reader([line.text], delimiter=delimiter, skipinitialspace=True))
            if delimiter
            else line.text.split()
        )
    except csv.Error:
        return [line.text]
    return [cell.strip() for cell in cells]


def _plain(cell: str) -> str:
    """Without the decimals that a spreadsheet gives a whole number."""
    return re.sub(r"[.,]0{1,2}$", "", cell.lower())


def _truth(line: Line, cell: str, column: str) -> bool:
    if _plain(cell) not in _TRUTH:
        line.refuse(f"has {cell!r} in the {column} column, not 0, 1, true or false")
    return _TRUTH[_plain(cell)]


class _Sequence:
    """Follows a column of numbers past a wrap at 16 or 32 bits, and refuses a fresh start."""

    def __init__(self) -> None:
        self._first: int | None = None
        self._last = 0
        self._seen: dict[int, int] = {}  # the latest number with each value of the low 16 bits
        self._repeats: dict[int, Line] = {}  # of the rows since the last new number

    def place(self, line: Line, cell: str) -> int:
        """How far this row's number is from the first row's."""
        number = _whole(line, cell)
        if self._first is None:
            self._first = self._last = number
        number = _nearest(number, self._last)
        if number < self._last - _FURTHEST_BACK:
            line.refuse(_RESTART)
        if self._seen.get(number % _WRAPS[0]) != number:
            self._repeats.clear()
        else:
            self._repeats.setdefault(number, line)
            if len(self._repeats) > _MOST_REPEATS:
                next(iter(self._repeats.values())).refuse(_RESTART)
        self._seen[number % _WRAPS[0]] = self._last = number
        return number - self._first


def _whole(line: Line, cell: str) -> int:
    digits = re.sub(r"(?<=\d)[ ,.'\xa0\u202f](?=\d{3}(\D|$))", "", _plain(cell))
    if not re.fullmatch(r"[0-9]{1,19}", digits):
        line.refuse(f"has {cell!r} in the sequence column, not a whole number")
    return int(digits)


def _nearest(number: int, last: int) -> int:
    """The number itself, unless it is close to `last` across a wrap."""
    candidates = [last + (number - last + w // 2) % w - w // 2 for w in _WRAPS if number < w]
    nearest = min([number, *candidates], key=lambda each: abs(each - last))
    return nearest if abs(nearest - last) <= _FURTHEST_BACK else number


def is_srt_statistics(lines: list[Line]) -> bool:
    return any(map(_is_srt_header, lines))


def refuse_srt(lines: Iterable[Line]) -> NoReturn:
    columns = _srt_columns(lines)
    received, resent, lost = (
        _srt_total(columns[name], columns["pktRecv"]) for name in _SRT_ENDS[0]
    )
    packets = received - resent + lost
    if _srt_total(columns["pktSent"], columns["pktSent"]) > received:
        sent, resent, lost = (
            _srt_total(columns[name], columns["pktSent"]) for name in _SRT_ENDS[1]
        )
        packets = sent - resent
    remedy = "Record the link with ping or tcpdump"
    if packets > 0 and (rtt := median_of(columns["msRTT"])):
        loss = f"{100 * min(lost / packets, 1):.3f}".rstrip("0").rstrip(".") + "%"
        remedy = (
            f"It shows about {loss} lost and a round trip of {rtt:.4g} ms. {remedy}, or take the "
            f"losses as random with the netem line 'delay {rtt / 2:.4g}ms loss {loss}'"
        )
    raise ConfigError(
        "it is SRT's statistics, which count the losses in each report but do not tell which "
        f"packets were lost, so the bursts are unknown. {remedy}"
    )


def _is_srt_header(line: Line) -> bool:
    return len(line.text) <= _MAX_ROW and bool(re.search("pkt(Rcv|Snd)Loss", line.text, re.I))


def _srt_columns(lines: Iterable[Line]) -> dict[str, "array[float]"]:
    columns = {name: array("d") for name in _SRT_COLUMNS}
    names, delimiter = list[str](), ","
    for line in lines:
        if _is_srt_header(line):
            delimiter = max(",;\t|", key=line.text.count)
            names = [cell.lower() for cell in _cells_of(line, delimiter)]
        elif len(line.text) <= _MAX_ROW:
            row = dict(zip(names, _cells_of(line, delimiter), strict=False))
            cells = [row.get(name.lower(), "0") for name in _SRT_COLUMNS]
            if names and names[-1] in row and all(map(_SRT_NUMBER.fullmatch, cells)):
                for name, cell in zip(_SRT_COLUMNS, cells, strict=True):
                    columns[name].append(float(cell.replace(",", ".")))
    return columns


def _srt_total(counts: "array[float]", packets: "array[float]") -> float:
    """With `-fullstats` each row counts from the start, which shows in the packets' steady rise."""
    cumulative = len(packets) > 2 and (np.diff(packets) > 0).all() and packets[-1] > 2 * packets[0]
    return counts[-1] if cumulative else sum(counts)
