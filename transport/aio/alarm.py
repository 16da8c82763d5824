"""One timer on the monotonic clock, cheap to set again and again."""

import asyncio
from collections.abc import Callable
from math import ceil, inf
from time import monotonic

TICK = 0.001

IMMINENT = 0.03
"""Seconds. An alarm that is further off will often be moved again before its time."""


class Alarm:
    """It may ring early or needlessly, so the callback checks what is due and sets it again."""

    def __init__(self, callback: Callable[[], None]) -> None:
        self._callback = callback
        self._loop = asyncio.get_running_loop()
        self._handle: asyncio.TimerHandle | None = None
        self._at = inf

    def ring_by(self, when: float) -> None:
        if when < self._at:
            self.cancel()
            self._at = when
            # Loops count in milliseconds, and would spin on a wait that rounds to none.
            wait = max(ceil((when - monotonic()) * 1e3), 0) / 1e3
            self._handle = self._loop.call_later(wait, self._ring)

    def set(self, when: float) -> None:
        """As `ring_by`, but it is also put off if it is about to ring. That spares a wake-up."""
        if when > self._at + TICK and self._at < monotonic() + IMMINENT:
            self.cancel()
        self.ring_by(when)

    def cancel(self) -> None:
        if self._handle:
            self._handle.cancel()
        self._handle, self._at = None, inf

    def _ring(self) -> None:
        self._handle, self._at = None, inf
        self._callback()
