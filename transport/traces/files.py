"""What the readers of all formats share: the file, its lines, its time stamps and its streams.

A file may be packed with gzip. A time stamp is as a logger or a spreadsheet wrote it, in any
country's form. A stream is one host of a log, or one flow of a capture.
"""

import gzip
import re
import zlib
from collections.abc import Callable, Iterator, Mapping
from io import BytesIO
from typing import NamedTuple, NoReturn, TypeVar

from midaslink.fec import ConfigError

from ..text import FilePath, read_bytes

MAX_BYTES = 256 << 20
MAX_LINES = 10**7

MAX_STREAMS = 10_000

_NAMED = 8  # streams in a message; more would bury the sentence

_DAY = 86_400

TIME_OF_DAY = re.compile(
    r"\[?(?:[^\W\d]{2,9}\.?,? )?"  # a weekday or a month
    r"(?:\d{1,4}(?:[-/. ] ?(?:\d{1,4}|[^\W\d]{3,9})|, \d{4}){1,2}\.?,?[ T_]+)?"
    r"(?P<hour>[01]?\d|2[0-4]):(?P<minute>[0-5]\d):(?P<second>[0-6]\d(?:[.,]\d{1,9})?)"
    r"(?:\s?(?P<half>[AP])\.?M\b\.?)?(?: ?(?:Z|UTC)\b|[+-]\d\d:?\d\d)?\]?",
    re.I,
)

_GZIP = b"\x1f\x8b"
_OTHER_ARCHIVES = (b"PK\3\4", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"BZh9", b"7z\xbc\xaf")

_LINE = re.compile(r"(?!\Z)([^\r\n]*)(\r\n?|\n|)")
_COLOUR = re.compile(r"\x1b\[[0-9;]{0,30}[mK]")  # a terminal's, in a saved session
_COMMENT = re.compile(r"(^|\s)#(?!N/A|[A-Z/0]+[!?]|#+[,;\t]).*")  # not a spreadsheet's error value

_T = TypeVar("_T")


def read_file(path: FilePath, what: str, parse: Callable[[bytes], _T]) -> _T:
    """Raises ConfigError, which calls the file `what`."""
    data = read_bytes(path, what, MAX_BYTES)
    try:
        return parse(_unpacked(data))
    except ConfigError as error:
        raise ConfigError(f"the {what} {path}: {error}") from None


def _unpacked(data: bytes) -> bytes:
    if data.startswith(_OTHER_ARCHIVES):
        raise ConfigError("it is an archive or a workbook; unpack it, or save it as CSV")
    if not data.startswith(_GZIP):
        return data
    try:
        with gzip.open(BytesIO(data)) as file:
            data = file.read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error):
        raise ConfigError("it is packed with gzip, but cut off or damaged") from None
    if len(data) > MAX_BYTES:
        raise ConfigError(f"unpacked, it is over the limit of {MAX_BYTES:,} bytes")
    return data


class Line(NamedTuple):
    number: int
    text: str
    cut_off: bool
    """Whether it has no end, so that it may be only the start of a line."""

    def refuse(self, problem: str) -> NoReturn:
        shown = self.text if len(self.text) <= 50 else self.text[:47] + "..."
        raise ConfigError(f"line {self.number}, {shown!r}, {problem}")


def lines_of(text: str) -> Iterator[Line]:
    """Those that hold anything, one at a time: a list would take many times the text's memory."""
    ends = text.count("\n") + text.count("\r") - text.count("\r\n")
    if ends + (not text.endswith(("\n", "\r"))) > MAX_LINES:
        raise ConfigError(f"it has more than the limit of {MAX_LINES:,} lines")
    for number, match in enumerate(_LINE.finditer(text), 1):
        row, ending = match.groups()
        row = _COLOUR.sub("", row) if "\x1b" in row else row
        row = (_COMMENT.sub("", row) if "#" in row else row).strip(" \t\xa0\ufeff\x1a")
        if row.strip(',;"\t '):
            yield Line(number, row, cut_off=not ending)


class Clock:
    """Follows times of day past midnight. It ignores the date, whose order differs by country."""

    def __init__(self) -> None:
        self._last: float | None = None

    def seconds(self, stamp: re.Match[str]) -> float:
        hour = int(stamp["hour"])
        if stamp["half"]:
            hour = hour % 12 + 12 * (stamp["half"] in "Pp")
        time = 3600 * hour + 60 * int(stamp["minute"]) + float(stamp["second"].replace(",", "."))
        if self._last is not None:
            time += round((self._last - time) / _DAY) * _DAY
        self._last = time
        return time


def choose_stream(sizes: Mapping[str, int], wanted: str | None) -> tuple[str, list[str]]:
    """The largest that has `wanted` in its name, and a note on the others."""
    names = sorted(sizes, key=lambda name: -sizes[name])
    fitting = [name for name in names if (wanted or "").lower() in name.lower()]
    if not fitting:
        raise ConfigError(f"it has no stream named like {wanted!r}, only {_listed(names, sizes)}")
    chosen = wanted if wanted in fitting else fitting[0]
    if not (others := [name for name in names if name != chosen]):
        return chosen, []
    return chosen, [
        f"Took the stream {_listed([chosen], sizes)}. A part of its name chooses another: "
        f"{_listed(others, sizes)}."
    ]


def _listed(names: list[str], sizes: Mapping[str, int]) -> str:
    shown = "; ".join(f"{name} ({sizes[name]:,} received)" for name in names[:_NAMED])
    return shown + (f"; and {len(names) - _NAMED:,} more" if len(names) > _NAMED else "")
