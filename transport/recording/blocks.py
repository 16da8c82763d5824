"""A recording's file: one line, and then blocks that can each be found, checked and read alone."""

import json
import re
import zlib
from collections.abc import Iterator, Sequence
from math import isfinite
from struct import Struct
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from midaslink.fec import ConfigError

from ..connection.statistics.counters import PacketRecord
from ..connection.wire.acks import LOST, UNTIMED

_VERSION = 1
TITLE = b"midaslink recording "
FIRST_LINE = TITLE + b"%d\n" % _VERSION

MAX_FILE = 64 << 20
"""Bytes. From then on each block takes the place of the oldest."""

MAX_BLOCK_RECORDS, _MAX_BLOCK = 16_384, 1 << 20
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
    if not 0 < label.fates <= MAX_BLOCK_RECORDS:
        raise ConfigError(f"its block {serial} is past the limit of {MAX_BLOCK_RECORDS:,} records")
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
