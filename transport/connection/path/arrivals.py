"""Which of the peer's packets have arrived, and what the gaps among them say about the path."""

from collections import deque
from collections.abc import Iterator
from math import inf
from typing import NamedTuple

from midaslink.fec.loss import bursts
from midaslink.fec.wrap import MASK

from ...native import compiled
from ..wire.packets import BadPacketError

GAP_WINDOW = 8192
"""The packets over which gaps are followed. A later one is used, though counted as lost."""

_MARGIN = 1.25  # the next packet to be overtaken may be later than any so far

DEPTH = 32_768
"""How far a packet may trail the newest. An older one cannot be told from a replay. It is as many
as the elastic code sends within a deadline, and as far back as QUIC's short numbers reach."""


class Gap(NamedTuple):
    numbers: range
    noticed: float
    spacing: float
    """Seconds from packet to packet, if those in the gap were sent evenly."""
    stamp: int
    """Of the packet after it."""


class Arrivals:
    def __init__(self) -> None:
        self.newest = -1
        self.reordering = 0.0
        """How long after a gap its packets have lately still come, in seconds."""
        self._stamp: int | None = None
        self._seen = Seen()
        self._gaps: deque[Gap] = deque()

    def admit(self, number: int, count: int, stamp: int, now: float) -> Gap | None:
        """Note packets from `number` on. Raises BadPacketError if they are not new.

        One that is overtaken must come alone.
        """
        newest, seen, gap = self.newest, self._seen, None
        if number > newest:
            if number > newest + 1:
                span = 0 if self._stamp is None else (stamp - self._stamp) & MASK
                gap = Gap(range(newest + 1, number), now, span / 1e6 / (number - newest), stamp)
                self._gaps.append(gap)
            self.newest, self._stamp = number + count - 1, stamp
        elif count > 1 or number in seen:
            raise BadPacketError("duplicate")
        else:
            filled = next(
                (each for each in reversed(self._gaps) if each.numbers.start <= number), None
            )
            self.reordering = max(self.reordering, now - filled.noticed if filled else 0)
        seen.add(number, count)
        return gap

    def patience(self, deadline: float) -> float:
        """How long a gap may yet turn out to be reordering."""
        return min(_MARGIN * self.reordering, deadline)

    def missing(self, gap: Gap) -> list[range]:
        """The runs of its packets that have still not come."""
        if len(gap.numbers) > GAP_WINDOW // 2:
            return [gap.numbers]
        seen = self._seen
        return list(bursts(number for number in gap.numbers if number not in seen))

    @property
    def open_gaps(self) -> int:
        return len(self._gaps)

    @property
    def oldest_gap(self) -> float:
        """When it was noticed; minus infinity if it is about to leave the window."""
        if not self._gaps:
            return inf
        gap = self._gaps[0]
        return gap.noticed if gap.numbers.stop > self.newest - GAP_WINDOW // 4 else -inf

    def settle(self, before: float) -> Iterator[tuple[Gap, range]]:
        """Give up the gaps noticed by then. Yields the numbers of each burst, with its gap."""
        while self._gaps and self.oldest_gap <= before:
            gap = self._gaps.popleft()
            yield from ((gap, burst) for burst in self.missing(gap))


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
