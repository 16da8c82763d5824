"""Tells a packet that was overtaken from one that has come before."""

from ...native import compiled

DEPTH = 32_768
"""How far a packet may trail the newest. An older one cannot be told from a replay. It is as many
as the elastic code sends within a deadline, and as far back as QUIC's short numbers reach."""


@compiled
class Seen:
    """The numbers of the packets so far. Those that are too old to tell count as among them."""

    def __init__(self) -> None:
        self._next = 0
        self._missing = bytearray(DEPTH)  # a ring of flags, for the numbers just below `_next`

    def __contains__(self, number: int) -> bool:
        if number >= self._next:
            return False
        return number < self._next - DEPTH or not self._missing[number % DEPTH]

    def add(self, first: int, count: int = 1, /) -> None:
        """None of them may be in it yet."""
        if first > self._next:
            self._mark(self._next, min(first - self._next, DEPTH), missing=True)
        self._missing[first % DEPTH], end = False, first + count
        if count > 1:
            self._mark(first, min(count, DEPTH), missing=False)
        if end > self._next:
            self._next = end

    def _mark(self, first: int, count: int, *, missing: bool) -> None:
        start, flag = first % DEPTH, bytes([missing])
        wrapped = max(start + count - DEPTH, 0)
        self._missing[start : start + count - wrapped] = flag * (count - wrapped)
        self._missing[:wrapped] = flag * wrapped
