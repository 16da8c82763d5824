"""The engine in NumPy: the twin of the C extension, and its specification.

A *symbol* is up to 65,535 bytes with an integer id. It enters sums with its length in front (two
bytes, big-endian) and zeros behind, so recovering its bytes recovers its length. Symbols with
negative ids are empty and always known.

The system of equations is fully reduced between calls: no row has a factor in a pivot column, and
a row's own pivot is an unwritten 1. So a symbol is determined exactly when its row has no factor.
"""

import sys

import numpy as np
from numpy.typing import NDArray

from .field import INVERSE, PRODUCT, Bytes, dot, outer

PREFIX = 2
"""A symbol is coded with its length in front, so a repair is this many bytes longer."""

MAX_SYMBOL = 65535

_KNOWN, _ABSENT = -1, -2  # a cell's state, unless it is a column of the system
_ALIGN = 32  # as in C, so that the two also agree on what corrupt input decodes to
_GROWTH = 64  # columns added to the system at a time

_Ints = NDArray[np.int64]


class Block:
    """Repairs as rows of a matrix, whose columns are the symbols at `offsets` from some base."""

    def __init__(self, offsets: list[int], matrix: bytes, /) -> None:
        if not offsets or not matrix or len(matrix) % len(offsets):
            raise ValueError("the matrix needs whole rows, a column for each offset")
        self.offsets = np.array(offsets, np.int64)
        self.matrix = np.frombuffer(matrix, np.uint8).reshape(-1, len(offsets))
        self.size = self.offsets.nbytes + len(matrix)
        """The bytes of memory that it holds."""

    @classmethod
    def interleaved(cls, even: int, evens: int, odd: int, odds: int, matrix: bytes, /) -> "Block":
        """Over `evens` even offsets from 2 * `even` on, then `odds` odd ones after 2 * `odd`."""
        offsets = range(2 * even, 2 * (even + evens), 2), range(2 * odd + 1, 2 * (odd + odds), 2)
        return cls([*offsets[0], *offsets[1]], matrix)


class Window:
    """A ring of at least `capacity` symbols, and equations over at most `unknowns` of them.

    A newer id takes over the cell of an older one, and a full system gives up the unknown that
    was mentioned longest ago. Neither loses what the equations say about the other unknowns.
    """

    def __init__(self, capacity: int, unknowns: int, /) -> None:
        cells = 1 << (capacity - 1).bit_length()
        self.eliminations = 0
        """How many equations have been worked into the system."""
        self.limit = sys.maxsize
        """Rather than let `size` pass it, a call raises MemoryError. Drop the window then."""
        self.cells, self._mask = cells, cells - 1
        self._ids = np.full(cells, -1)
        self._states = np.full(cells, _ABSENT)
        self._lengths = np.zeros(cells, np.int64)
        self._symbols = np.zeros((cells, _ALIGN), np.uint8)
        self._columns = np.full(unknowns, -1)  # each unknown's id
        self._last_use = np.zeros(unknowns, np.int64)
        self._clock = 0
        self._is_pivot = np.zeros(unknowns + _GROWTH, bool)
        self._rows = np.zeros((0, _ALIGN), np.uint8)  # by pivot: the payload, then the factors

    @property
    def size(self) -> int:
        """The bytes of memory that it holds. In C a cell gets its symbol's only once it is used."""
        tables = self._ids, self._states, self._lengths, self._columns, self._last_use
        return sum(each.nbytes for each in (*tables, self._symbols, self._rows))

    def put(self, first: int, count: int, size: int, data: bytes, /) -> list[int]:
        """Store `data` cut into `count` symbols of `size` bytes; the last may be shorter or empty.

        Returns the ids of the unknowns that this settles, those given here included.
        """
        if first < 0 or not 0 <= size <= MAX_SYMBOL or len(data) > count * size:
            raise ValueError("the data does not match its symbols")
        self._widen(PREFIX + size)
        solved = []
        for index in range(count):
            piece = data[index * size : (index + 1) * size]
            solved += self._put(first + index, len(piece).to_bytes(PREFIX) + piece)
        return solved

    def get(self, first: int, count: int, /) -> bytes | None:
        """The bytes of consecutive symbols, or None unless all are known."""
        ids = np.arange(first, first + count)
        if not self._known(ids).all():
            return None
        cells = ids & self._mask
        used = np.arange(self._stride - PREFIX) < self._lengths[cells, None]
        return self._symbols[cells, PREFIX:][used].tobytes()

    def combine(self, block: Block, base: int, /) -> bytes:
        """The block's repairs one after another, each as long as its longest coded symbol."""
        ids, matrix = _terms(block, base)
        if not self._known(ids).all():
            raise ValueError("a symbol of the block is not in the window")
        symbols = self._symbols[ids & self._mask, : self._width(ids)]
        return b"".join(dot(factors, symbols).tobytes() for factors in matrix)

    def solve(self, block: Block, base: int, repairs: bytes, /) -> list[int]:
        """Take in what `combine` gave at the sender. Returns the ids that have become known."""
        width, rest = divmod(len(repairs), len(block.matrix))
        if rest or not PREFIX <= width <= PREFIX + MAX_SYMBOL:
            raise ValueError("the repairs do not match the block's rows")
        ids, matrix = _terms(block, base)
        known = self._known(ids)
        expired = (self._ids[ids & self._mask] > ids).any()
        if known.all() or expired or self._width(ids[known]) > width:
            return []
        self._widen(width)
        self._open_columns(ids[~known])
        solved = []
        payloads = np.frombuffer(repairs, np.uint8).reshape(-1, width)
        for factors, repair in zip(matrix, payloads, strict=True):
            solved += self._add_equation(ids[factors != 0], factors[factors != 0], repair)
        return solved

    # Symbols

    @property
    def _stride(self) -> int:
        return int(self._symbols.shape[1])

    def _known(self, ids: _Ints) -> NDArray[np.bool_]:
        cells = ids & self._mask
        return np.asarray((self._ids[cells] == ids) & (self._states[cells] == _KNOWN))

    def _width(self, ids: _Ints) -> int:
        return PREFIX + int(self._lengths[ids & self._mask].max(initial=0))

    def _afford(self, size: int) -> None:
        if self.size + size > self.limit:
            raise MemoryError

    def _widen(self, width: int) -> None:
        if (extra := width + -width % _ALIGN - self._stride) > 0:
            self._afford(extra * (self.cells + len(self._rows)))
            self._rows = np.insert(self._rows, [self._stride] * extra, 0, axis=1)
            self._symbols = np.pad(self._symbols, ((0, 0), (0, extra)))

    def _put(self, symbol_id: int, coded: bytes) -> list[int]:
        cell = symbol_id & self._mask
        held, state = self._ids[cell], self._states[cell]
        if held > symbol_id or (held == symbol_id and state == _KNOWN):
            return []
        symbol = np.frombuffer(coded, np.uint8)
        if state >= 0 and held == symbol_id:
            return self._add_equation(np.array([symbol_id]), np.ones(1, np.uint8), symbol)
        if state >= 0:
            self._drop_column(state)
        self._write(symbol_id, symbol)
        return []

    def _write(self, symbol_id: int, symbol: Bytes) -> None:
        cell = symbol_id & self._mask
        self._ids[cell], self._states[cell] = symbol_id, _KNOWN
        self._lengths[cell] = len(symbol) - PREFIX
        self._symbols[cell, : len(symbol)] = symbol
        self._symbols[cell, len(symbol) :] = 0

    # Elimination

    def _open_columns(self, ids: _Ints) -> None:
        self._clock += 1
        states = self._states[ids & self._mask]
        opened = (self._ids[ids & self._mask] == ids) & (states >= 0)
        self._last_use[states[opened]] = self._clock
        for symbol_id in ids[~opened]:
            cell = symbol_id & self._mask
            if self._states[cell] >= 0:
                self._drop_column(self._states[cell])
            column = int((self._columns < 0).argmax())
            if self._columns[column] >= 0:
                column = int(self._last_use.argmin())
                self._drop_column(column)
            if column >= len(self._rows):
                self._afford(_GROWTH * (sum(self._rows.shape) + _GROWTH))
                self._rows = np.pad(self._rows, ((0, _GROWTH), (0, _GROWTH)))
            self._columns[column], self._last_use[column] = symbol_id, self._clock
            self._ids[cell], self._states[cell] = symbol_id, column

    def _close_column(self, column: int) -> None:
        self._states[self._columns[column] & self._mask] = _ABSENT
        self._columns[column], self._is_pivot[column] = -1, False
        self._rows[column] = 0

    def _drop_column(self, column: int) -> None:
        at = self._stride + column
        if len(holders := np.flatnonzero(self._rows[:, at])):
            spent = holders[0]
            row = self._rows[spent].copy()
            row[self._stride + spent] = 1
            self._rows[spent], self._is_pivot[spent] = 0, False
            self._eliminate(row, at)
        self._close_column(column)

    def _eliminate(self, row: Bytes, at: int) -> _Ints:
        """Scale `row` to 1 at `at`, and clear that place in every row. Returns those changed."""
        row[:] = PRODUCT[INVERSE[row[at]]].take(row)
        changed = np.flatnonzero(self._rows[:, at])
        self._rows[changed] ^= outer(self._rows[changed, at], row)
        return changed

    def _add_equation(self, ids: _Ints, factors: Bytes, payload: Bytes) -> list[int]:
        cells = ids & self._mask
        states = self._states[cells]
        known = states == _KNOWN
        if (self._ids[cells] != ids).any() or (states == _ABSENT).any() or known.all():
            return []
        self.eliminations += 1
        stride, width = self._stride, len(payload) + -len(payload) % _ALIGN
        row = np.zeros(self._rows.shape[1], np.uint8)
        row[: len(payload)] = payload
        row[:width] ^= dot(factors[known], self._symbols[cells[known], :width])
        row[stride + states[~known]] = factors[~known]

        on_pivots = row[stride:] * self._is_pivot[: len(self._rows)]
        row ^= dot(on_pivots, self._rows)
        row[stride:] ^= on_pivots
        if not len(left := np.flatnonzero(row[stride:])):
            return []
        pivot = left[self._columns[left].argmin()]
        changed = np.append(self._eliminate(row, stride + pivot), pivot)
        row[stride + pivot] = 0
        self._rows[pivot], self._is_pivot[pivot] = row, True
        determined = changed[~self._rows[changed, stride:].any(axis=1)]
        return [symbol_id for column in determined for symbol_id in self._release(column)]

    def _release(self, column: int) -> list[int]:
        """Move a determined symbol to its cell. An invalid one came from corrupt input."""
        symbol_id, payload = int(self._columns[column]), self._rows[column, : self._stride].copy()
        self._close_column(column)
        end = PREFIX + int.from_bytes(payload[:PREFIX].tobytes())
        if end > len(payload) or payload[end:].any():
            return []
        self._write(symbol_id, payload[:end])
        return [symbol_id]


def _terms(block: Block, base: int) -> tuple[_Ints, Bytes]:
    ids = block.offsets + base
    return ids[ids >= 0], block.matrix[:, ids >= 0]
