"""CSV with a column that says whether each packet was lost, or one of sequence numbers."""

import csv
import re
from typing import NamedTuple

from .trace import Line, Trace, all_but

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


class Header(NamedTuple):
    place: int
    delimiter: str | None
    """None for columns that spaces set apart."""
    width: int
    columns: dict[str, int]


def find_header(lines: list[Line]) -> Header | None:
    for place, line in enumerate(lines[:_HEADER_WITHIN]):
        following = lines[place + 1].text if place + 1 < len(lines) else ""
        spaced = [None] * (len(line.text.split()) == len(following.split()) > 1)
        for delimiter in (*(each for each in ";\t,|" if each in line.text), ",", *spaced):
            names = [re.sub(r"[\W_]", "", cell.lower()) for cell in _cells(line, delimiter)]
            columns = {
                role: column
                for column, name in reversed(list(enumerate(names)))
                for role, pattern in _NAMES.items()
                if pattern.fullmatch(name)
            }
            if columns and re.search(r"\d|\b(true|false|yes|no|[tfyn])\b", following, re.I):
                return Header(place, delimiter, len(names), columns)
    return None


def read_table(lines: list[Line], header: Header) -> Trace:
    columns, repeated = header.columns, lines[header.place].text
    flag = next((role for role in ("lost", "received") if role in columns), None)
    numbers: list[int] = []
    arrived = []
    for line in lines[header.place + 1 :]:
        if line.text == repeated:
            continue
        cells = _cells(line, header.delimiter)
        if len(cells) <= max(columns.values()) or any(cells[header.width :]):
            line.refuse(f"does not have the header's {header.width} columns")
        sequenced = "sequence" in columns
        numbers.append(
            _sequence(line, cells[columns["sequence"]], numbers) if sequenced else len(numbers)
        )
        if not flag or _truth(line, cells[columns[flag]], flag) == (flag == "received"):
            arrived.append(numbers[-1])
    first = min(numbers, default=0)
    pattern = all_but((n - first for n in arrived), max(numbers, default=-1) - first + 1)
    return Trace(f"a table with a {flag or 'sequence'} column", pattern)


def _cells(line: Line, delimiter: str | None) -> list[str]:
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


def _sequence(line: Line, cell: str, earlier: list[int]) -> int:
    """The number, carried on past a wrap at 16 or 32 bits."""
    digits = re.sub(r"(?<=\d)[ ,.'\xa0\u202f](?=\d{3}(\D|$))", "", _plain(cell))
    if not re.fullmatch(r"[0-9]{1,19}", digits):
        line.refuse(f"has {cell!r} in the sequence column, not a whole number")
    number = int(digits)
    if not earlier:
        return number
    last = earlier[-1]
    candidates = [last + (number - last + w // 2) % w - w // 2 for w in _WRAPS if number < w]
    nearest = min([number, *candidates], key=lambda each: abs(each - last))
    if nearest != number and abs(nearest - last) > 10_000:
        nearest = number  # too far from the edge to be a wrap
    if nearest < last - 10_000:
        line.refuse("starts the sequence again; split the file there")
    return nearest
