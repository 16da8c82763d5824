"""The circuit breaker (RFC 8085): caps a session that keeps a queue overflowing, and lets go.

A deadline alone never gets there, since its backlog holds back first. Fixed codes do.
"""

from math import inf

from ..paths.model import Model

LOSS, TIME = 0.1, 5.0
"""So much loss from overflow, for so many seconds, trips it."""

HEADROOM = 0.9
"""The share of the path's rate that may then be used, so that the queue drains."""

RELEASE = 1.0
"""Seconds for which the cap must have held nothing back."""

_STEP = 0.25  # seconds over which loss is counted


class Breaker:
    def __init__(self, model: Model, now: float) -> None:
        self.cap = inf
        """Bits a second on the wire."""
        self._model, self._overloaded = model, 0.0
        self._counted = now, 0, 0  # the time, and the packets that had passed and overflowed
        self._held_at = now

    def review(self, holding: bool, now: float) -> None:
        model, (then, passed, overflowed) = self._model, self._counted
        if now >= then + _STEP:
            self._counted = now, model.passed, model.overflowed
            passed, overflowed = model.passed - passed, model.overflowed - overflowed
            heavy = overflowed > LOSS * (passed + overflowed)
            seconds = min(now - then, 1)  # time without news proves nothing
            self._overloaded = max(self._overloaded + (seconds if heavy else -seconds), 0)
        if holding or self.cap == inf:
            self._held_at = now
        if self._overloaded > TIME or (self.cap < inf and now < self._held_at + RELEASE):
            self._overloaded, self.cap = 0, 8 * HEADROOM * model.capacity.rate
        else:
            self.cap = inf
