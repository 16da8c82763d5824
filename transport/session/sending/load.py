"""The shape of the traffic that the application has lately offered."""

from math import exp, inf
from typing import NamedTuple

MEMORY = 1.0
"""Seconds. An encoder's rate is steady over about that long."""

TOGETHER = 0.002
"""Messages that follow each other within so many seconds of the first are one bunch, as are the
datagrams of a video frame."""

LARGEST_MEMORY = 30.0
"""Seconds. The largest bunch fades little from one keyframe to the next."""


class Shape(NamedTuple):
    gap: float
    """Seconds from bunch to bunch."""
    packets: float
    """In a bunch, before any repairs."""
    payload_rate: float
    source_rate: float
    """Bytes a second: without headers and with them."""


class Load:
    def __init__(self, headers: int, deadline: float) -> None:
        """`headers` is all that is added to each packet of a message."""
        self._headers, self._longest_gap = headers, max(MEMORY, deadline)
        self._bunch_at = -inf
        self._sums = [0.0, 0.0, 0.0, 0.0]  # seconds, bunches, packets and payload bytes
        self._packets = self._payload = 0  # of the open bunch
        self.shape = Shape(deadline, 1, 0, 0)
        self.largest = 0.0
        """The payload of the largest recent bunch, such as a keyframe."""

    def add(self, packets: int, payload: int, now: float) -> None:
        if (gap := now - self._bunch_at) > TOGETHER:
            if self._packets:
                self._close(min(gap, self._longest_gap))
            self._bunch_at, self._packets, self._payload = now, 0, 0
        self._packets += packets
        self._payload += payload

    def source_rate(self) -> float:
        seconds, _, packets, payload = self._sums
        return (payload + packets * self._headers) / seconds if seconds else 0

    def review(self) -> Shape:
        seconds, bunches, packets, payload = self._sums
        if bunches:
            rates = payload / seconds, self.source_rate()
            self.shape = Shape(seconds / bunches, packets / bunches, *rates)
        return self.shape

    def _close(self, gap: float) -> None:
        kept, (seconds, bunches, packets, payload) = exp(-gap / MEMORY), self._sums
        self.largest = max(self.largest * exp(-gap / LARGEST_MEMORY), self._payload)
        self._sums = [
            seconds * kept + gap,
            bunches * kept + 1,
            packets * kept + self._packets,
            payload * kept + self._payload,
        ]
