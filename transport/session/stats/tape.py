"""The fate of every packet of one path, kept until a recorder takes it."""

from math import inf, isfinite
from typing import NamedTuple

MAX_FATES = 1 << 18
"""Past that, as while a disk hangs, further ones are not kept."""

DRIFT = 2e-4
"""How fast two clocks may part. The lowest delay is taken to rise no faster."""

Fate = tuple[float, int, int, float]
"""Of packets that left together: when, how many, their bytes on the wire, and how much longer they
took than the tape's first. In place of that last may be an acknowledgement's LOST or UNTIMED."""


class Tape:
    """One direction. Its times are on this end's clock."""

    def __init__(self, *, incoming: bool) -> None:
        self._fates: list[Fate] = []
        self._incoming = incoming
        self._first: float | None = None  # arrival less sending, of the first packet
        self._lowest, self._sent_at = inf, -inf  # the least of that, and as of when

    def add(self, sent_at: float, count: int, size: int, arrival: float) -> None:
        """Each time is on the clock of the end at which it passed."""
        transit = arrival - sent_at
        if isfinite(arrival):
            self._first = transit if self._first is None else self._first
            self._lowest = min(transit, self._lowest + DRIFT * max(sent_at - self._sent_at, 0))
            self._sent_at = max(sent_at, self._sent_at)
        time = sent_at + self._lowest if self._incoming else sent_at
        if len(self._fates) < MAX_FATES and time < inf:
            self._fates.append((time, count, size, transit - (self._first or 0)))

    def take(self) -> list[Fate]:
        fates, self._fates = self._fates, []
        return fates


class Tapes(NamedTuple):
    outgoing: Tape
    incoming: Tape

    @classmethod
    def blank(cls) -> "Tapes":
        return cls(Tape(incoming=False), Tape(incoming=True))
