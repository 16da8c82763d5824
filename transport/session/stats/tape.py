"""The fate of every packet of one path, kept until a recorder takes it."""

from typing import NamedTuple

from ..wire.acks import LOST, UNTIMED

MAX_FATES = 1 << 18
"""Past that, as while a disk hangs, further ones are not kept."""

Fate = tuple[float, int, int, float]
"""Of packets that left together: when, how many, their bytes on the wire, and how much longer they
took than the tape's first. In place of that last may be LOST or UNTIMED."""


class Tape:
    """One direction. Its times are on this end's clock, as that was at the first arrival."""

    def __init__(self, *, incoming: bool) -> None:
        self._fates: list[Fate] = []
        self._incoming = incoming
        self._first: float | None = None

    def add(self, sent_at: float, count: int, size: int, arrival: float) -> None:
        """Each time is on the clock of the end at which it passed."""
        if self._first is None and UNTIMED < arrival < LOST:
            self._first = arrival - sent_at
        if len(self._fates) < MAX_FATES and (self._first is not None or not self._incoming):
            first = self._first or 0
            self._fates.append(
                (sent_at + first * self._incoming, count, size, arrival - sent_at - first)
            )

    def take(self) -> list[Fate]:
        fates, self._fates = self._fates, []
        return fates


class Tapes(NamedTuple):
    outgoing: Tape
    incoming: Tape

    @classmethod
    def blank(cls) -> "Tapes":
        return cls(Tape(incoming=False), Tape(incoming=True))
