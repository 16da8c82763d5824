"""Stretches of time in which something was wrong. Misses are explained by those around them."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

SHORTEST_JOINED = 0.5
"""Spells that follow each other closely are joined up to so many seconds, or up to a deadline."""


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

    def add(self, since: float, until: float, figure: float) -> None:
        if spells := self._spells:
            last = spells[-1]
            if since <= last.until + self._near and until <= last.since + self._longest:
                spells.pop()
                since, until = min(since, last.since), max(until, last.until)
                figure = max(figure, last.figure)
        if len(spells) == spells.maxlen and spells[1].since <= spells[0].until + self._near:
            spells[1] = spells[1]._replace(since=spells[0].since)  # it takes the oldest one's place
        spells.append(Spell(since, until, figure))

    def after(self, time: float) -> Iterator[Spell]:
        """Those that had not ended by then, newest first."""
        for spell in reversed(self._spells):
            if spell.until < time:
                return
            yield spell
