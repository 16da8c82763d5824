"""Opens a trace file, which may be packed with gzip."""

import gzip
import zlib
from collections.abc import Callable
from io import BytesIO
from typing import TypeVar

from midaslink.fec import ConfigError

from ..inputs.text import FilePath, read_bytes

MAX_BYTES = 256 << 20

_GZIP = b"\x1f\x8b"
_OTHER_ARCHIVES = (b"PK\3\4", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"BZh9", b"7z\xbc\xaf")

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
