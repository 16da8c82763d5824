"""Reads the text files that users bring, however their editor saved them."""

import codecs
from os import PathLike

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
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data[:2].count(0) == 1:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def read_text(path: FilePath, what: str, limit: int) -> str:
    """The text of a file of at most `limit` bytes. Raises ConfigError, which calls it `what`."""
    if not isinstance(path, str | PathLike):  # `open` would take a number as a file descriptor
        raise ConfigError(f"the {what} must be given as a path, not {type(path).__name__}")
    if not path:
        raise ConfigError(f"the name of the {what} is empty")
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise ConfigError(f"cannot read the {what} {path}: {error.strerror}") from None
    if len(data) > limit:
        raise ConfigError(f"the {what} {path} is over the limit of {limit:,} bytes")
    return decode(data)
