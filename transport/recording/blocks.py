"""A recording's file: one line, and then blocks that can each be found, checked and read alone.

`Ring` writes it as a ring buffer, so that it keeps the latest and never outgrows its limit.
"""

import json
import os
import re
import sys
import zlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from math import isfinite
from struct import Struct
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from midaslink.fec import ConfigError

from ..connection.statistics.packet_log import PacketRecord
from ..connection.wire.acks import LOST, UNTIMED
from ..files.text import FilePath

_VERSION = 1
TITLE = b"midaslink recording "
FIRST_LINE = TITLE + b"%d\n" % _VERSION

MAX_FILE = 64 << 20
"""Bytes. From then on each block takes the place of the oldest."""

_MAX_RECORDS, _MAX_BLOCK = 16_384, 1 << 20
"""Of one block: its packet records, and its bytes."""

_MAX_DAMAGED = 256
"""Blocks. A kill or a full file leaves one or two, so more is no recording."""

_LONGEST_LABEL = 4096
_LARGEST_FIGURE = 2**63

_MARK = b"\xffMLR"
_FRAME = Struct(">4sII")  # the mark, the CRC-32 of the body, its length
_BODY = Struct(">QH")  # the serial, the length of the label
_TICK = 1e-5
_WORD = np.dtype(">i4")
_COLUMNS = 5  # time, packets, bytes, delay, outcome
_ARRIVED, _LOST, _UNTIMED = range(3)


class Label(NamedTuple):
    """What a block is of. Its fields are the keys of the JSON."""

    began: float
    """When the session did, in seconds since 1970. With the peer, that tells sessions apart."""
    peer: str
    code: str
    deadline: float
    path: int
    name: str
    direction: str
    """As seen by the end that recorded: "out" or "in"."""
    at: float
    """Seconds into the session. The records' times are counted from this."""
    fates: int
    """How many packet records it holds."""
    size: int
    """Their bytes on the wire."""
    missed: int
    """The session's messages in this direction so far, on all paths."""
    rtt: float
    """Zero where it is not known."""
    mtu: int
    """The largest IP packet that passes, or zero if no limit was found."""


class Block(NamedTuple):
    serial: int
    label: Label
    packed: memoryview
    end: int
    """Its place in the file."""

    def records(self) -> NDArray[np.float64]:
        """A row for each `PacketRecord`, with its time counted from the session's start."""
        size = self.label.fates * _COLUMNS * _WORD.itemsize
        try:
            data = zlib.decompressobj().decompress(self.packed, size + 1)
        except zlib.error:
            data = b""
        if len(data) != size:
            raise ConfigError(f"its block {self.serial} does not hold what its label says")
        ticks, count, sizes, change, outcome = np.frombuffer(data, _WORD).reshape(_COLUMNS, -1)
        if count.min() < 1 or sizes.min() < 0:
            raise ConfigError(f"its block {self.serial} has a count or a size below its least")
        delay = np.select(
            [outcome == _LOST, outcome == _UNTIMED], [LOST, UNTIMED], change.cumsum() * _TICK
        )
        return np.column_stack([self.label.at + ticks.cumsum() * _TICK, count, sizes, delay])


class Ring:
    def __init__(self, path: FilePath) -> None:
        """It goes on in a recording that is there, and spares other files. Raises ConfigError."""
        try:
            if os.path.exists(path) and not os.path.isfile(path):
                raise ConfigError("it is not a plain file")
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            with ExitStack() as on_failure:
                self._file = on_failure.enter_context(open(descriptor, "r+b", buffering=0))
                self._lock()
                self._serial, self._at = self._find_the_end()
                on_failure.pop_all()
        except (OSError, ConfigError) as error:
            cause = getattr(error, "strerror", error)
            raise ConfigError(
                f"cannot record to {path}: {cause}; give another name, such as link.rec"
            ) from None

    def write(self, label: Label, records: Sequence[PacketRecord], began: float) -> None:
        """As `pack_block`. When it returns, a kill loses none of them. Raises OSError."""
        for start in range(0, len(records), _MAX_RECORDS):
            block = pack_block(self._serial, label, records[start : start + _MAX_RECORDS], began)
            if self._at + len(block) > MAX_FILE:
                self._file.truncate(self._at)
                self._at = len(FIRST_LINE)
            self._file.seek(self._at)
            if self._file.write(block) != len(block):
                raise OSError(None, "the disk is full")
            self._serial, self._at = self._serial + 1, self._at + len(block)

    def close(self) -> None:
        with suppress(OSError):
            os.fsync(self._file.fileno())
        self._file.close()

    def _lock(self) -> None:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise ConfigError("another program is recording to it") from None

    def _find_the_end(self) -> tuple[int, int]:
        """The next block's serial and place."""
        if not (data := self._file.read(MAX_FILE)):
            self._file.write(data := FIRST_LINE)
        found = blocks_of(data)
        return (found[-1].serial + 1, found[-1].end) if found else (0, len(FIRST_LINE))


def pack_block(serial: int, label: Label, records: Sequence[PacketRecord], began: float) -> bytes:
    """`began` is the session's start on the records' clock. It fills in `fates` and `size`."""
    time, count, size, delay = np.array(records).T
    outcome = np.select([delay == LOST, delay == UNTIMED], [_LOST, _UNTIMED], _ARRIVED)
    columns = (
        _changes(time - began - label.at),
        count,
        size,
        _changes(np.where(outcome == _ARRIVED, delay, 0)),
        outcome,
    )
    words = np.clip(columns, -(2**31), 2**31 - 1).astype(_WORD)
    missed = min(label.missed, _LARGEST_FIGURE - 1)  # a peer may claim any number
    label = label._replace(fates=len(records), size=int(size.sum()), missed=missed)
    text = json.dumps(label._asdict(), separators=(",", ":")).encode()
    body = _BODY.pack(serial, len(text)) + text + zlib.compress(words.tobytes())
    return _FRAME.pack(_MARK, zlib.crc32(body), len(body)) + body


def blocks_of(data: bytes) -> list[Block]:
    """The whole ones, oldest first. Raises ConfigError."""
    if not data.startswith(TITLE):
        raise ConfigError("it is not a recording")
    if not data.startswith(FIRST_LINE):
        later = re.match(rb"([2-9]|[1-9][0-9]+)\n", data[len(TITLE) :][:9])
        raise ConfigError(
            "it is from a later midaslink; upgrade this one"
            if later
            else "its first line is damaged; copy it as a binary file"
        )
    return sorted(_scan(data), key=lambda block: block.serial)


def _scan(data: bytes) -> Iterator[Block]:
    view, at, damaged = memoryview(data), 0, 0
    while 0 <= (at := data.find(_MARK, at)) <= len(data) - _FRAME.size:
        _, crc, length = _FRAME.unpack_from(data, at)
        start = at + _FRAME.size
        body = view[start : start + length]
        if _BODY.size <= len(body) == length <= _MAX_BLOCK and zlib.crc32(body) == crc:
            serial, text = _BODY.unpack_from(body)
            label, at = _label(bytes(body[_BODY.size :][:text]), serial), start + length
            yield Block(serial, label, body[_BODY.size + text :], at)
        elif (damaged := damaged + 1) > _MAX_DAMAGED:
            raise ConfigError(f"more than the limit of {_MAX_DAMAGED} of its blocks are damaged")
        else:
            at += len(_MARK)


def _label(text: bytes, serial: int) -> Label:
    """Keys that are not known here are for later releases."""
    try:
        given = json.loads(text[:_LONGEST_LABEL])
        label = Label(*(_checked(given[key], kind) for key, kind in Label.__annotations__.items()))
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        raise ConfigError(f"its block {serial} has no readable label") from None
    if not 0 < label.fates <= _MAX_RECORDS:
        raise ConfigError(f"its block {serial} is past the limit of {_MAX_RECORDS:,} records")
    return label


def _checked(value: Any, kind: type) -> Any:
    if kind is str:
        fits = isinstance(value, str) and value.isprintable()
    else:
        fits = isfinite(value) and 0 <= value < _LARGEST_FIGURE
    if not fits:
        raise ValueError(value)
    return kind(value)


def _changes(seconds: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.diff(np.round(seconds / _TICK), prepend=0)
