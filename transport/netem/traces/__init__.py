"""Loss traces as users have them: zeros and ones, ping logs and tables. See docs/planning.md."""

import re
from collections.abc import Iterator
from itertools import chain, islice

from midaslink.fec import ConfigError

from ...inputs.text import FilePath, read_text
from .bits import read_bits
from .ping import is_ping_log, read_ping
from .table import find_header, read_table
from .trace import Line, Trace

__all__ = ["Trace", "parse_trace", "read_trace"]

MAX_BYTES = 256 << 20
MAX_LINES = 10**7

_HEAD = 20  # the lines that show the format
_LINE = re.compile(r"(?!\Z)([^\r\n]*)(\r\n?|\n|)")
_COMMENT = re.compile(r"(^|\s)#(?!N/A|[A-Z/0]+[!?]|#+[,;\t]).*")  # not a spreadsheet's error value


def read_trace(path: FilePath, ones: str | None = None) -> Trace:
    """`ones` says whether a bare 1 means "lost" or "received". Raises ConfigError."""
    text = read_text(path, "trace", MAX_BYTES)
    try:
        return parse_trace(text, ones)
    except ConfigError as error:
        raise ConfigError(f"the trace {path}: {error}") from None


def parse_trace(text: str, ones: str | None = None) -> Trace:
    rest = _lines(text)
    head = list(islice(rest, _HEAD))
    lines = chain(head, rest)
    if is_ping_log(head):
        trace = read_ping(lines)
    elif header := find_header(head):
        trace = read_table(lines, header)
    else:
        return read_bits(lines, ones)
    if ones:
        raise ConfigError(f"it is {trace.kind}, so what a 1 means cannot be set; leave that out")
    return trace


def _lines(text: str) -> Iterator[Line]:
    """Those that hold anything, one at a time: a list would take many times the text's memory."""
    for number, match in enumerate(_LINE.finditer(text), 1):
        if number > MAX_LINES:
            raise ConfigError(f"it has more than the limit of {MAX_LINES:,} lines")
        row, ending = match.groups()
        row = (_COMMENT.sub("", row) if "#" in row else row).strip(" \t\xa0\ufeff\x1a")
        if row.strip(',;"\t '):
            yield Line(number, row, cut_off=not ending)
