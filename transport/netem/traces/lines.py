"""The lines of a trace file that hold anything."""

import re
from collections.abc import Iterator

from midaslink.fec import ConfigError

from .trace import Line

MAX_BYTES = 256 << 20
MAX_LINES = 10**7

_LINE = re.compile(r"(?!\Z)([^\r\n]*)(\r\n?|\n|)")
_COMMENT = re.compile(r"(^|\s)#(?!N/A|[A-Z/0]+[!?]|#+[,;\t]).*")  # not a spreadsheet's error value


def lines_of(text: str) -> Iterator[Line]:
    """One at a time: a list would take many times the text's memory."""
    for number, match in enumerate(_LINE.finditer(text), 1):
        if number > MAX_LINES:
            raise ConfigError(f"it has more than the limit of {MAX_LINES:,} lines")
        row, ending = match.groups()
        row = (_COMMENT.sub("", row) if "#" in row else row).strip(" \t\xa0\ufeff\x1a")
        if row.strip(',;"\t '):
            yield Line(number, row, cut_off=not ending)
