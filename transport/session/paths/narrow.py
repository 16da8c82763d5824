"""Whether a path has shown that it is too narrow for our traffic.

Under jitter a few packets can make any path look slow. So the measured rate holds nothing back
until a long queue of our own has really been met, and it loses that trust where it is wrong.
"""

from math import inf

STEP, LONGEST = 2.0, 30.0
"""Seconds of trust: what one acknowledgement adds or takes away, and the most that there is."""

STALE = 3.0
"""Seconds without news after which the measured rate is too old to act on."""

MISSED = 0.5
"""A long queue has failed to appear if it was under this share of the forecast."""


class Narrow:
    def __init__(self) -> None:
        self.until = self._trusted_until = -inf

    def review(self, met: float, foreseen: float, target: float, ours: bool, now: float) -> None:
        """Of the newest packet: the queue that it met, and the one that was foreseen for it."""
        if ours and met > target:
            self._trusted_until = min(max(self._trusted_until, now) + STEP, now + LONGEST)
        elif foreseen > target and met < MISSED * foreseen:
            self._trusted_until -= STEP
        self.until = min(self._trusted_until, now + STALE)

    def overflowed(self, at: float) -> None:
        self._trusted_until = at + LONGEST
