"""Reads the text files that users bring, however their editor saved them."""

import codecs
from os import PathLike, fstat

from midaslink.fec import ConfigError

FilePath = str | PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(data: bytes) -> str:
    """UTF-8, or UTF-16 with or without its mark. Other bytes are read as Windows-1252."""
    text = as_unicode(data)
    return data.decode("cp1252", "replace") if text is None else text


def as_unicode(data: bytes) -> str | None:
    """None if it is in a code page. Half a character at the end of UTF-16 is dropped."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data[:2].count(0) == 1:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        return codecs.getincrementaldecoder(encoding)().decode(data, encoding == "utf-8-sig")
    except UnicodeDecodeError:
        return None


def read_text(path: FilePath, what: str, limit: int) -> str:
    """The text of a file of at most `limit` bytes. Raises ConfigError, which calls it `what`."""
    return decode(read_bytes(path, what, limit))


def read_bytes(path: FilePath, what: str, limit: int) -> bytes:
    if not isinstance(path, str | PathLike):  # `open` would take a number as a file descriptor
        raise ConfigError(f"the {what} must be given as a path, not {type(path).__name__}")
    if not path:
        raise ConfigError(f"the name of the {what} is empty")
    try:
        with open(path, "rb") as file:
            size = fstat(file.fileno()).st_size  # 0 for a pipe
            data = file.read(limit + 1) if size <= limit else b""
    except OSError as error:
        raise ConfigError(f"cannot read the {what} {path}: {error.strerror}") from None
    if max(size, len(data)) > limit:
        raise ConfigError(f"the {what} {path} is over the limit of {limit:,} bytes")
    return data
