"""What only the sender knows of why messages miss. Its reports tell the peer, which counts them."""

from math import inf

from ..stats.causes import NARROW_BITS, Cause
from ..stats.spells import Spell, Spells

MOST_TOLD = 6
"""Spells of each kind in a report."""

MEMORY = 4.0
"""Seconds for which a spell is told, beyond two deadlines. So a few reports may be lost."""


class Troubles:
    def __init__(self, deadline: float) -> None:
        self._deadline, self._full_at = deadline, -inf
        self._spells = {each: Spells(deadline, MOST_TOLD) for each in (Cause.NARROW, Cause.SENDER)}

    def full(self, at: float, seen_after: float, rate: float) -> None:
        """When the link was last full, and the payload in bit/s that would have fitted.

        A queue is `seen_after` so many seconds, so it had begun by then.
        """
        if at > self._full_at and 0 < rate < inf:
            self._full_at = at
            since = at - seen_after - self._deadline
            self._spells[Cause.NARROW].add(since, at, NARROW_BITS / rate)

    def paused(self, pause: Spell) -> None:
        """This machine read nothing for so long."""
        self._spells[Cause.SENDER].add(*pause)

    def recent(self, now: float) -> dict[Cause, list[Spell]]:
        since = now - MEMORY - 2 * self._deadline
        return {
            cause: told
            for cause, spells in self._spells.items()
            if (told := [*spells.after(since)])
        }
