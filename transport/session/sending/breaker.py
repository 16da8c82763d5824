"""The circuit breaker (RFC 8085): caps a session that keeps a queue overflowing, and lets go.

A deadline alone never gets there, since its backlog holds back first. Fixed codes do.
"""

from math import inf

from ..paths.group import Group

LOSS, TIME = 0.1, 5.0
"""So much loss from overflow, for so many seconds, trips it."""

HEADROOM = 0.9
"""The share of the path's rate that may then be used, so that the queue drains."""

RELEASE = 1.0
"""Seconds for which the cap must have held nothing back."""

_STEP = 0.25  # seconds over which loss is counted


class Breaker:
    def __init__(self, group: Group, now: float) -> None:
        self.cap = inf
        """Bits a second on the wire."""
        self._group, self._overloaded = group, 0.0
        self._counted_at, self._passed, self._overflowed = now, 0, 0
        self._held_at = now

    def count(self, passed: int, overflowed: int) -> None:
        """Of packets, on any path."""
        self._passed += passed
        self._overflowed += overflowed

    def review(self, holding: bool, now: float) -> None:
        then, passed, overflowed = self._counted_at, self._passed, self._overflowed
        if now >= then + _STEP:
            self._counted_at, self._passed, self._overflowed = now, 0, 0
            heavy = overflowed > LOSS * (passed + overflowed)
            seconds = min(now - then, 1)  # time without news proves nothing
            self._overloaded = max(self._overloaded + (seconds if heavy else -seconds), 0)
        if holding or self.cap == inf:
            self._held_at = now
        if self._overloaded > TIME or (self.cap < inf and now < self._held_at + RELEASE):
            self._overloaded, self.cap = 0, 8 * HEADROOM * self._group.rate
        else:
            self.cap = inf
