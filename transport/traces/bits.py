"""Zeros and ones, a line each or run together."""

import re

from midaslink.fec.loss import Replay

from .trace import Line, Trace

_FILLER = re.compile(r"""(?<=[01])\.0+\b|[\s,;"'\[\]]""")
_WORDS = re.compile(r"[^\W\d]{2}")


def read_bits(lines: list[Line], ones: str | None) -> Trace:
    pieces = []
    for place, line in enumerate(lines):
        piece = line.text if line.text in ("0", "1") else _FILLER.sub("", line.text)
        if not piece.strip("01"):
            if re.search(r"[01]{2}[,;]|[,;]\s*[01]{2}", line.text):
                line.refuse("looks like a table; give it a header with a lost or a sequence column")
            pieces.append(piece)
        elif pieces or place > 1 or not _WORDS.search(line.text):  # else a title
            line.refuse(
                "is not zeros and ones, a ping log, or a table with a lost or sequence column"
            )
    bits = "".join(pieces)
    runs = re.finditer("0+" if ones == "received" else "1+", bits)
    pattern = Replay(tuple(range(*run.span()) for run in runs), len(bits))
    return Trace("zeros and ones", pattern, ones_assumed=ones is None)
