"""How much may leave on one path now: what its congestion controller allows, within its cap.

The cap is the user's `max_rate` for the path. It acts as a queue that only the sender knows of.
"""

from math import inf

from .congestion import QUEUE_SHARE, UNHINDERED, CongestionController, Forecast


class Pacer:
    def __init__(self, congestion: CongestionController, max_rate: float, deadline: float) -> None:
        self.cap = max_rate / 8
        """Bytes a second on the wire."""
        self._congestion = congestion
        self._burst = QUEUE_SHARE * deadline  # seconds of the cap that may leave at once
        self._free_at = -inf

    def forecast(self, adaptive: bool, now: float) -> Forecast:
        """With the `room` that there is. What is not `adaptive` is held back by the cap alone."""
        forecast = self._congestion.forecast(now) if adaptive else UNHINDERED
        if self.cap == inf:
            return forecast
        return forecast.within(max(self._burst - self.debt(now), 0) * self.cap)

    def room_at(self, forecast: Forecast, now: float) -> float:
        """When to ask again, after a forecast without room."""
        return max(now + forecast.queue - self._congestion.target, self._free_at - self._burst)

    def debt(self, now: float) -> float:
        """Seconds that the cap needs for what has left."""
        return max(self._free_at - now, 0)

    def on_sent(self, size: int, now: float) -> None:
        self._free_at = max(self._free_at, now) + size / self.cap
