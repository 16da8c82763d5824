"""One lane of the receiver. Its numbers run on past 32 bits, from wherever this end joined it."""

from collections.abc import Callable

from ..errors import MalformedPacketError
from ..kernel import MAX_SYMBOL, Window
from ..kernel.twins import compiled
from ..wrap import unwrap
from .records import (
    KIND_SHIFT,
    REACH,
    REPAIR,
    REPAIR_HEADER,
    REPAIR_OVERHEAD,
    SOURCE,
    WHOLE,
    U,
    V,
    repair_block,
)

Messages = list[tuple[bytes, bool]]
"""Each with whether it needed a repair."""

_BASE = 1 << 34  # added to ids, since a late packet's number may unwrap to below zero
_LAST_NUMBER = 1 << 59  # its id still fits a window


@compiled
class ReceivingLane:
    def __init__(self, assemble: Callable[[bytes, bool], Messages], /) -> None:
        """`assemble` takes the symbols that are not whole messages."""
        self.window = Window(4 * REACH, 3 * REACH)  # twice the sender's, for reordering
        self.size = 0
        """Its window's, as the decoder has counted it."""
        self.stale = False
        """Each record clears it."""
        self._assemble = assemble
        self._next = [-1, -1]  # for u and for v: one more than the highest number heard of
        self._unbroken_from = [-1, -1]  # all from here to `_next` came in order, and need no repair

    def take(self, record: bytes, resent: bool, /) -> Messages:
        """The messages that it completes. Raises MalformedPacketError."""
        if not SOURCE.size < len(record) <= MAX_SYMBOL:
            raise MalformedPacketError("a record is cut short, or too long")
        self.stale = False
        tag, low = SOURCE.unpack_from(record)
        if (kind := tag >> KIND_SHIFT) >= REPAIR:
            return self._recovered(self._solve(kind, record))

        expected, number = self._next[kind], self._locate(kind, low, 0)
        symbol, symbol_id = record[SOURCE.size :], _BASE + 2 * number + kind
        if number >= expected:
            self._next[kind] += 1
        elif self.window.get(symbol_id, 1) is not None:
            return []
        solved = self.window.put(symbol_id, 1, len(symbol), symbol)
        others = [each for each in solved if each != symbol_id]
        return self._messages(symbol, resent) + self._recovered(others)

    def _locate(self, kind: int, low: int, count: int) -> int:
        """The whole number of the first of `count` symbols, which may not all have arrived."""
        number = unwrap(low, self._next[kind]) if self._next[kind] >= 0 else low
        if number > _LAST_NUMBER:
            raise MalformedPacketError("a lane's numbers have run out")
        if number + count > self._next[kind]:
            self._next[kind] = self._unbroken_from[kind] = number + count
        return number

    def _solve(self, kind: int, record: bytes) -> list[int]:
        if kind != REPAIR or len(record) < REPAIR_OVERHEAD:
            raise MalformedPacketError("a repair is cut short")
        _, row, u, u_count, v, v_count = REPAIR_HEADER.unpack_from(record)
        (u_from, v_from), (u_next, v_next) = self._unbroken_from, self._next
        if u_from <= u <= u_next - u_count and v_from <= v <= v_next - v_count:
            return []
        if row >= REACH or u_count > REACH or v_count > REACH or not u_count + v_count:
            raise MalformedPacketError("a repair covers an impossible range")
        u, v = self._locate(U, u, u_count), self._locate(V, v, v_count)
        block = repair_block(row, u, u_count, v, v_count)
        return self.window.solve(block, _BASE, record[REPAIR_HEADER.size :])

    def _recovered(self, solved: list[int]) -> Messages:
        symbols = (self.window.get(each, 1) or b"" for each in solved)
        return [message for symbol in symbols for message in self._messages(symbol, True)]

    def _messages(self, symbol: bytes, repaired: bool) -> Messages:
        if symbol.startswith(WHOLE):
            return [(symbol[len(WHOLE) :], repaired)]
        return self._assemble(symbol, repaired)
