"""Traces of a link as users have them: logs, tables and captures. See docs/traces.md."""

from itertools import chain, islice

from midaslink.fec import ConfigError

from ..recording.blocks import TITLE
from ..text import FilePath, decode
from .files import lines_of, read_file
from .fping import is_fping_log, read_fping
from .irtt import is_json, read_irtt
from .ping import is_ping_log, read_ping
from .series import read_numbers
from .table import find_header, is_srt_statistics, read_table, refuse_srt
from .trace import Trace
from .windows_ping import is_windows_ping_log, read_windows_ping

__all__ = ["Trace", "parse_bytes", "parse_trace", "read_trace"]

_HEAD = 20  # the lines that show the format
_PCAP = (b"\xa1\xb2\xc3\xd4", b"\xa1\xb2\x3c\x4d")  # with micro- and nanoseconds
_CAPTURES = (*_PCAP, *(magic[::-1] for magic in _PCAP), b"\n\r\r\n")


def read_trace(path: FilePath, ones: str | None = None, stream: str | None = None) -> Trace:
    """Raises ConfigError.

    `ones` says whether a bare 1 means "lost" or "received". `stream` is a part of the name of a
    host or stream, where the file has several.
    """
    return read_file(path, "trace", lambda data: parse_bytes(data, ones, stream))


def parse_bytes(data: bytes, ones: str | None = None, stream: str | None = None) -> Trace:
    if data.startswith(TITLE):
        raise ConfigError(
            "it is a recording; give it to `plan` alone, or to `replay` in a netem line"
        )
    if data.startswith(_CAPTURES) and b"\0" in data[:8]:  # text may begin with those line ends
        from .capture import read_capture

        return _without_ones(read_capture(data, stream), ones)
    return parse_trace(decode(data), ones, stream)


def parse_trace(text: str, ones: str | None = None, stream: str | None = None) -> Trace:
    if is_json(text):
        return _without_ones(read_irtt(text, stream), ones)
    rest = lines_of(text)
    head = list(islice(rest, _HEAD))
    lines = chain(head, rest)
    if is_fping_log(head):
        return _without_ones(read_fping(lines, stream), ones)
    if is_ping_log(head):
        trace = _without_ones(read_ping(lines), ones)
    elif is_srt_statistics(head):
        refuse_srt(lines)
    elif is_windows_ping_log(head):
        trace = _without_ones(read_windows_ping(lines), ones)
    elif header := find_header(head):
        trace = _without_ones(read_table(lines, header), ones)
    else:
        trace = read_numbers(text, ones)
    if stream:
        raise ConfigError(f"it is {trace.kind}, which has no streams to choose from")
    return trace


def _without_ones(trace: Trace, ones: str | None) -> Trace:
    if ones:
        raise ConfigError(f"it is {trace.kind}, so what a 1 means cannot be set; leave that out")
    return trace
