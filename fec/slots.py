"""A fixed code in real time, with the methods of the elastic code's encoder and decoder."""

import sys
from collections import deque
from math import inf

from .code import FixedCode
from .decoder import MarkingDecoder
from .encoder import Encoder
from .kernel.framing import HEADER


class SlotEncoder(Encoder):
    """Spreads each frame's packets, and fills slots when the source pauses.

    A frame never waits for a slot. But it needs the next T slots to follow an interval apart, so a
    slot that no frame has taken half an interval after its time is closed by an empty filler.
    """

    def __init__(self, code: FixedCode, interval: float) -> None:
        super().__init__(code)
        self._interval, self._memory = interval, code.layout.delay
        self.repair_bytes = self._slot = 0
        self._queue: deque[tuple[float, bytes]] = deque()
        # Frames that await repairs, as (slot, when slot 0 would have been on their schedule).
        # A frame with a stricter schedule replaces the earlier ones, so the first is the strictest.
        self._uncovered: deque[tuple[int, float]] = deque()

    @property
    def wake_at(self) -> float:
        """When `poll` has more to give: never, once the tail is covered."""
        return self._queue[0][0] if self._queue else self._filler_due()

    @property
    def size(self) -> int:
        return self._window.size

    def ready_at(self, length: int, count: int, now: float) -> float:
        return now

    def send(self, frames: list[bytes], now: float) -> list[bytes]:
        """The packets to send now. What is left of the frame before goes first."""
        packets = []
        for frame in frames:
            start = now - self._slot * self._interval
            while self._uncovered and self._uncovered[-1][1] >= start:
                self._uncovered.pop()
            self._uncovered.append((self._slot, start))
            packets += self._open_slot(frame, now)
        return packets

    def poll(self, now: float) -> list[bytes]:
        packets = self._due(now)
        while self._filler_due() <= now:
            packets += self._open_slot(b"", now)
        return packets

    def _scheduled(self) -> float:
        return self._uncovered[0][1] + self._slot * self._interval if self._uncovered else inf

    def _filler_due(self) -> float:
        return self._scheduled() + self._interval / 2

    def _open_slot(self, frame: bytes, now: float) -> list[bytes]:
        leftovers = self._due(inf)
        first, *others = self.encode(frame)
        self.repair_bytes += sum(len(each) - HEADER.size for each in (first, *others)) - len(frame)
        if others:
            end = min(now, self._scheduled()) + self._interval
            step = max(end - now, 0) / (len(others) + 1)
            self._queue.extend((now + place * step, each) for place, each in enumerate(others, 1))
        self._slot += 1
        if self._uncovered[0][0] + self._memory < self._slot:
            self._uncovered.popleft()
        return [*leftovers, first]

    def _due(self, now: float) -> list[bytes]:
        packets = []
        while self._queue and self._queue[0][0] <= now:
            packets.append(self._queue.popleft()[1])
        return packets


class SlotDecoder:
    """It has one system of equations, so to free memory it starts afresh."""

    def __init__(self, code: FixedCode) -> None:
        self.given_up, self._code = 0, code
        self._start_afresh(inf)
        self._empty_size = self.size

    @property
    def limit(self) -> float:
        return self._window.limit

    @limit.setter
    def limit(self, size: float) -> None:
        self._window.limit = int(min(size, sys.maxsize))

    @property
    def size(self) -> int:
        return self._window.size

    def shed(self, size: int, now: float = 0.0) -> int:
        if self.size == self._empty_size:
            return 0
        self._start_afresh(self.limit)
        return 1

    def decode(self, packet: bytes, resent: bool) -> list[tuple[bytes, bool]]:
        try:
            return self._decode(packet)
        except MemoryError:
            self._start_afresh(self.limit)
            self.given_up += 1
            return []

    def prune(self) -> None:
        pass  # new symbols take the place of old ones

    def _start_afresh(self, limit: float) -> None:
        decoder = MarkingDecoder(self._code)
        self._decode, self._window = decoder.decode_marked, decoder.window
        self.limit = limit
