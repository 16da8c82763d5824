"""One lane of the sender: an independent instance of the code, small enough to be cheap."""

from collections import deque
from math import inf

from ..kernel import Window
from ..wrap import MASK
from .records import KIND_SHIFT, REACH, REPAIR, REPAIR_HEADER, SOURCE, U, V, repair_block

_PAD = 0.0005  # added to the burst, since a packet leaves a little after it is coded


class Lane:
    def __init__(self, number: int, first: int) -> None:
        """`first` is the number of its first u, and of its first v."""
        self._number = number
        self._counts = [first, first]  # of u and of v
        self._window = Window(2 * REACH, 1)
        self._unrepaired: deque[int] = deque()  # for each u that awaits its repair: the next v
        self._creditors: deque[float] = deque()  # when the repairs that outlast an outage are due
        self._ceilings: deque[tuple[float, int]] = deque()  # (until when, the most v), rising
        self._unlayered: deque[float] = deque(maxlen=REACH)  # until when each such v is covered
        self._checks = 0
        self.checks_owed = 0.0
        self.last_check_at = inf
        """Without the first layer: when a check must cover the symbols that none has followed."""

    def cancel_repairs(self) -> None:
        self._unrepaired.clear()
        self._creditors.clear()
        self.last_check_at = inf

    @property
    def owes(self) -> bool:
        return bool(self._unrepaired) or self.last_check_at < inf

    @property
    def waiting(self) -> int:
        """How many u await their repair."""
        return len(self._unrepaired)

    @property
    def size(self) -> int:
        """The bytes of memory that its symbols take."""
        return self._window.size

    def release_memory(self) -> None:
        self._window = Window(2 * REACH, 1)
        self._unlayered.clear()

    def add(self, symbol: bytes, now: float, burst: float, due: float) -> tuple[bytes, bool]:
        """The symbol's record, and whether it is a u, whose `repair` must be sent at `due`."""
        kind = V if self._covered(now, now + burst + _PAD) else U
        if kind == U:
            self._unrepaired.append(self._counts[V])
            self._creditors.append(due)
        return self._store(kind, symbol), kind == U

    def add_unlayered(self, symbol: bytes, due: float) -> bytes:
        """The record of a v that only checks cover, until `due`. No u may await its repair."""
        self._unlayered.append(due)
        return self._store(V, symbol)

    def repair(self) -> bytes:
        """The first layer: the oldest u that awaits it, with every v since."""
        u = self._counts[U] - len(self._unrepaired)
        return self._record(u % REACH, u, 1, self._unrepaired.popleft())

    def check(self, now: float) -> bytes:
        """The second layer: every symbol that is still within its deadline."""
        self._checks += 1
        row = -self._checks % REACH
        if waiting := len(self._unrepaired):
            return self._record(row, self._counts[U] - waiting, waiting, self._unrepaired[0])
        while self._unlayered[0] < now:
            self._unlayered.popleft()
        return self._record(row, self._counts[U], 0, self._counts[V] - len(self._unlayered))

    def _store(self, kind: int, symbol: bytes) -> bytes:
        number = self._counts[kind]
        self._counts[kind] += 1
        self._window.put(2 * number + kind, 1, len(symbol), symbol)
        return SOURCE.pack(kind << KIND_SHIFT | self._number, number & MASK) + symbol

    def _covered(self, now: float, outage_end: float) -> bool:
        """Whether one more v keeps the guarantee.

        The worst outages start just as a symbol leaves. One that starts now may erase as many v
        as there are repairs due after its end. That ceiling on the count of v holds until then.
        """
        creditors, ceilings, v_count = self._creditors, self._ceilings, self._counts[V]
        while creditors and creditors[0] <= outage_end:
            creditors.popleft()
        ceiling = v_count + len(creditors)
        if ceilings and ceilings[-1][0] > outage_end:
            outage_end = ceilings[-1][0]  # the burst was lowered, but earlier promises hold
        while ceilings and ceilings[-1][1] >= ceiling:
            ceilings.pop()
        ceilings.append((outage_end, ceiling))
        while ceilings[0][0] < now:
            ceilings.popleft()
        if not (v_count < ceilings[0][1] and self._unrepaired):
            return False
        return v_count - self._unrepaired[0] < REACH

    def _record(self, row: int, u: int, u_count: int, v: int) -> bytes:
        v_count = self._counts[V] - v
        tag = REPAIR << KIND_SHIFT | self._number
        header = REPAIR_HEADER.pack(tag, row, u & MASK, u_count, v & MASK, v_count)
        return header + self._window.combine(repair_block(row, u, u_count, v, v_count), 0)
