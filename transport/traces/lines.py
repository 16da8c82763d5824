"""The lines of a trace file that hold anything."""

import re
from collections.abc import Iterator

from midaslink.fec import ConfigError

from .trace import Line

MAX_LINES = 10**7

_LINE = re.compile(r"(?!\Z)([^\r\n]*)(\r\n?|\n|)")
_COLOUR = re.compile(r"\x1b\[[0-9;]{0,30}[mK]")  # a terminal's, in a saved session
_COMMENT = re.compile(r"(^|\s)#(?!N/A|[A-Z/0]+[!?]|#+[,;\t]).*")  # not a spreadsheet's error value


def lines_of(text: str) -> Iterator[Line]:
    """One at a time: a list would take many times the text's memory."""
    ends = text.count("\n") + text.count("\r") - text.count("\r\n")
    if ends + (not text.endswith(("\n", "\r"))) > MAX_LINES:
        raise ConfigError(f"it has more than the limit of {MAX_LINES:,} lines")
    for number, match in enumerate(_LINE.finditer(text), 1):
        row, ending = match.groups()
        row = _COLOUR.sub("", row) if "\x1b" in row else row
        row = (_COMMENT.sub("", row) if "#" in row else row).strip(" \t\xa0\ufeff\x1a")
        if row.strip(',;"\t '):
            yield Line(number, row, cut_off=not ending)
