"""When this machine kept the demo waiting, so that such misses are not blamed on a code."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from time import monotonic

from midaslink.fec.loss import Span

TICK = 0.01
"""Seconds. A stall can be longer than it seems by as much."""

MAX_STALLS = 1000
"""Older ones are forgotten."""


class Stalls:
    def __init__(self, spare: float) -> None:
        """Notes every stall that is longer than the `spare` time."""
        self._noticeable = max(spare - TICK, TICK)
        self.spans: deque[Span] = deque(maxlen=MAX_STALLS)

    @property
    def longest(self) -> float:
        return max((end - begin for begin, end in self.spans), default=0)

    def any_between(self, first: float, last: float) -> bool:
        return any(begin <= last and first <= end for begin, end in reversed(self.spans))

    @asynccontextmanager
    async def watched(self) -> AsyncIterator[None]:
        task = asyncio.create_task(self._watch())
        try:
            yield
        finally:
            task.cancel()

    async def _watch(self) -> None:
        while True:
            due = monotonic() + TICK
            await asyncio.sleep(TICK)
            if (now := monotonic()) - due > self._noticeable:
                self.spans.append((due, now))
