"""Puts messages together from their fragments."""

from dataclasses import dataclass, field

from ..errors import MalformedPacketError
from .records import FRAGMENT, MAX_FRAGMENTS

MAX_BYTES = 64 << 20
"""Of unfinished messages. Past that, the oldest is given up."""

_BOOKKEEPING = 256  # for each fragment and message, so that empty ones are bounded too


@dataclass(slots=True)
class _Partial:
    count: int
    fragments: dict[int, bytes] = field(default_factory=dict)
    size: int = 0
    repaired: bool = False
    stale: bool = False


class Assembly:
    def __init__(self) -> None:
        self._partials: dict[int, _Partial] = {}
        self.size = 0
        """About the bytes of memory that it holds."""

    def shed(self, size: int) -> int:
        """Give up the oldest messages until so many bytes are free. Returns how many."""
        goal, before = self.size - size, len(self._partials)
        for number in list(self._partials):
            if self.size <= goal:
                break
            self._forget(number)
        return before - len(self._partials)

    def add(self, symbol: bytes, repaired: bool) -> list[tuple[bytes, bool]]:
        """The message that this fragment completes, if any, and whether it needed a repair."""
        if len(symbol) < FRAGMENT.size:
            raise MalformedPacketError("a fragment has no whole header")
        marker, number, index, count = FRAGMENT.unpack_from(symbol)
        partial = self._partials.get(number) or _Partial(count)
        if marker != 1 or not index < count == partial.count or count > MAX_FRAGMENTS:
            raise MalformedPacketError("a fragment does not fit its message")
        if index in partial.fragments:
            return []
        self._partials[number] = partial
        size = len(symbol) + _BOOKKEEPING * (1 if partial.fragments else 2)
        partial.fragments[index] = symbol[FRAGMENT.size :]
        partial.repaired |= repaired
        partial.size += size
        self.size += size
        if len(partial.fragments) == count:
            self._forget(number)
            return [(b"".join(map(partial.fragments.__getitem__, range(count))), partial.repaired)]
        while self.size > MAX_BYTES:
            self._forget(next(iter(self._partials)))
        return []

    def prune(self) -> None:
        """Give up the messages that were already unfinished at the last call."""
        for number, partial in list(self._partials.items()):
            if partial.stale:
                self._forget(number)
            partial.stale = True

    def _forget(self, number: int) -> None:
        self.size -= self._partials.pop(number).size
