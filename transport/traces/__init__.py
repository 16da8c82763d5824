"""Loss traces as users have them: zeros and ones, ping logs and tables. See docs/planning.md."""

import re

from midaslink.fec import ConfigError

from ..text import FilePath, read_text
from .bits import read_bits
from .ping import is_ping_log, read_ping
from .table import find_header, read_table
from .trace import Line, Trace

__all__ = ["Trace", "parse_trace", "read_trace"]

MAX_BYTES = 256 << 20

_COMMENT = re.compile(r"(^|\s)#(?!N/A|[A-Z/0]+[!?]|#+[,;\t]).*")  # not a spreadsheet's error value


def read_trace(path: FilePath, ones: str | None = None) -> Trace:
    """`ones` says whether a bare 1 means "lost" or "received". Raises ConfigError."""
    text = read_text(path, "trace", MAX_BYTES)
    try:
        return parse_trace(text, ones)
    except ConfigError as error:
        raise ConfigError(f"the trace {path}: {error}") from None


def parse_trace(text: str, ones: str | None = None) -> Trace:
    rows = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    stripped = (
        (_COMMENT.sub("", row) if "#" in row else row).strip(" \t\xa0\ufeff\x1a") for row in rows
    )
    lines = [Line(number, row) for number, row in enumerate(stripped, 1) if row.strip(',;"\t ')]
    if is_ping_log(lines):
        trace = read_ping(lines, cut_off=bool(rows[-1].strip()))
    elif header := find_header(lines):
        trace = read_table(lines, header)
    else:
        return read_bits(lines, ones)
    if ones:
        raise ConfigError(f"it is {trace.kind}, so what a 1 means cannot be set; leave that out")
    return trace
