"""Times datagrams from one end to the other, and notes the stalls that would falsify that."""

import asyncio
from collections import deque
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from time import monotonic

from midaslink.apps.reports.results import Result
from midaslink.fec.loss import Span
from midaslink.transport.connection.statistics.causes import CAUSES
from midaslink.transport.connection.statistics.counters import Counters
from midaslink.transport.connection.wire.packets import IPV4_HEADERS

MAX_IN_FLIGHT = 4096
"""Half a minute of the demo's streams. Older datagrams are taken for lost."""

TICK = 0.01
"""Seconds. A stall can be longer than it seems by as much."""

MAX_STALLS = 1000
"""Older ones are forgotten."""


class DeliveryMeter:
    """Its two ends share a clock, since both are in this process.

    It knows a datagram by its bytes, so no two may be alike.
    """

    def __init__(self, base_delay: float, deadline: float) -> None:
        self._base_delay, self._deadline = base_delay, deadline
        self._left_at: dict[bytes, float] = {}
        self._counters = Counters()

    def sent(self, data: bytes, now: float) -> None:
        self._left_at[data] = now
        if len(self._left_at) > MAX_IN_FLIGHT:
            del self._left_at[next(iter(self._left_at))]
        self._counters.sent += 1
        self._counters.payload_bytes += len(data)
        self._counters.wire_bytes += len(data) + IPV4_HEADERS

    def accepts(self, data: bytes, now: float) -> bool:
        """Whether it is intact, new and on time. UDP's checksum too would drop a corrupt one."""
        if (left_at := self._left_at.pop(data, None)) is None:
            return False
        self._counters.delays.add(delay := now - left_at - self._base_delay, 1)
        on_time = delay <= self._deadline
        self._counters.direct += on_time
        self._counters.late += not on_time
        return on_time

    def bare_result(self, seconds: float) -> Result:
        """The figures that a session would give, if each datagram went as one plain packet."""
        totals = self._counters.totals()
        missed = totals.sent - totals.direct
        return Result(
            code="none",
            sent=totals.sent,
            direct=totals.direct,
            recovered=0,
            late=totals.late,
            lost=missed - totals.late,
            missed=missed,
            overhead=round(totals.overhead, 4),
            bit_rate=round(8 * totals.payload_bytes / seconds) if seconds else 0,
            delay_p50=totals.delay_p50,
            delay_p95=totals.delay_p95,
            delay_p99=totals.delay_p99,
            burst=0.0,
            agreed=True,
            causes=dict.fromkeys(CAUSES, 0) | {"unknown": missed},
        )


class StallDetector:
    """When this machine kept the demo waiting, so that such misses are not blamed on a code."""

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
