"""Stretches of time in which something was wrong. Misses are explained by those around them."""

from collections import deque
from collections.abc import Iterator
from math import inf
from typing import NamedTuple

SHORTEST_JOINED = 0.5
"""Spells that follow each other closely are joined for so many seconds, or for a deadline."""


class Spell(NamedTuple):
    since: float
    until: float
    figure: float
    """How bad it was, in seconds. `Finding` says what that means for each kind."""


class Spells:
    """The latest of one kind."""

    def __init__(self, deadline: float, most: int) -> None:
        self._spells: deque[Spell] = deque(maxlen=most)
        self._near, self._longest = deadline / 2, max(SHORTEST_JOINED, deadline)
        self._joins_until = -inf

    def add(self, since: float, until: float, figure: float) -> None:
        spells = self._spells
        if until <= self._joins_until and since <= spells[-1].until + self._near:
            last = spells[-1]
            spells[-1] = Spell(
                min(since, last.since), max(until, last.until), max(figure, last.figure)
            )
            return
        self._joins_until = until + self._longest
        if len(spells) == spells.maxlen and spells[1].since <= spells[0].until + self._near:
            spells[1] = spells[1]._replace(since=spells[0].since)  # it takes the oldest one's place
        spells.append(Spell(since, until, figure))

    def after(self, time: float) -> Iterator[Spell]:
        """Those that had not ended by then, newest first."""
        for spell in reversed(self._spells):
            if spell.until < time:
                return
            yield spell
