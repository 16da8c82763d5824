"""Loss traces as users have them: zeros and ones, ping logs and tables. See docs/planning.md."""

from itertools import chain, islice

from midaslink.fec import ConfigError

from ...inputs.text import FilePath, read_text
from .bits import read_bits
from .lines import MAX_BYTES, lines_of
from .ping import is_ping_log, read_ping
from .table import find_header, read_table
from .trace import Trace

__all__ = ["Trace", "parse_trace", "read_trace"]

_HEAD = 20  # the lines that show the format


def read_trace(path: FilePath, ones: str | None = None) -> Trace:
    """`ones` says whether a bare 1 means "lost" or "received". Raises ConfigError."""
    text = read_text(path, "trace", MAX_BYTES)
    try:
        return parse_trace(text, ones)
    except ConfigError as error:
        raise ConfigError(f"the trace {path}: {error}") from None


def parse_trace(text: str, ones: str | None = None) -> Trace:
    rest = lines_of(text)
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
