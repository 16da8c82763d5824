"""A path's own cap on the rate. It acts as a queue that only the sender knows of."""

from math import inf

from .model import QUEUE_SHARE


class Allowance:
    def __init__(self, max_rate: float, deadline: float) -> None:
        self.rate = max_rate / 8
        """Bytes a second on the wire."""
        self._burst = QUEUE_SHARE * deadline  # seconds of the rate that may leave at once
        self._free_at = -inf

    def charge(self, size: int, now: float) -> None:
        self._free_at = max(self._free_at, now) + size / self.rate

    def debt(self, now: float) -> float:
        """In seconds."""
        return max(self._free_at - now, 0)

    def room(self, now: float) -> float:
        """Bytes that may leave now."""
        return max(self._burst - self.debt(now), 0) * self.rate if self.rate < inf else inf

    @property
    def room_at(self) -> float:
        return self._free_at - self._burst
