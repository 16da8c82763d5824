"""Zeros and ones, a line each or run together."""

import re
from collections.abc import Iterable

from .trace import Line, Trace, pattern_of

_FILLER = re.compile(r"""(?<=[01])\.0+\b|[\s,;"'\[\]]""")
_CHUNK = re.compile(r".{1,65536}[\d.]*")  # it never ends inside a 1.0
_WORDS = re.compile(r"[^\W\d]{2}")


def read_bits(lines: Iterable[Line], ones: str | None) -> Trace:
    bits = bytearray()
    for place, line in enumerate(lines):
        piece = line.text if line.text in ("0", "1") else _without_filler(line.text)
        if not piece.strip("01"):
            if re.search(r"[01]{2}[,;]|[,;]\s*[01]{2}", line.text):
                line.refuse("looks like a table; give it a header with a lost, seq or rtt column")
            bits += piece.encode()
        elif bits or place > 1 or not _WORDS.search(line.text):  # else a title
            line.refuse(
                "is not zeros and ones, milliseconds, a log of ping or fping, or a table whose "
                "header names a lost, sequence or rtt column"
            )
    runs = re.finditer(b"0+" if ones == "received" else b"1+", bits)
    pattern = pattern_of((range(*run.span()) for run in runs), len(bits))
    return Trace("zeros and ones", pattern, ones_assumed=ones is None)


def _without_filler(text: str) -> str:
    """A chunk at a time, since `sub` makes an object of all that lies between two matches."""
    return "".join(_FILLER.sub("", chunk[0]) for chunk in _CHUNK.finditer(text))
