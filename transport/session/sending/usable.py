"""The rate that an encoder should follow."""

from math import inf

from ..paths.model import Model
from .load import Load

HEADROOM = 0.85
"""The share of the path's rate that is offered. The rest absorbs keyframes and drains the queue."""

MEMORY, AMPLE = 10.0, 2
"""The limit is forgotten once the path has not been full for so many seconds, and has room for so
many times the traffic."""


class UsableRate:
    def __init__(self, model: Model) -> None:
        self.value: float | None = None
        """Payload bits a second, or None while no limit is known."""
        self._model = model

    def review(self, load: Load, now: float) -> None:
        capacity, lately_full = self._model.capacity, self._model.full_at > now - MEMORY
        if not (lately_full or self.value):
            return
        shape = load.review()
        limited = lately_full or capacity.steady_rate < AMPLE * shape.source_rate
        rate = capacity.rate if capacity.rate < inf else capacity.steady_rate
        if limited and rate < inf and shape.payload_rate:
            self.value = 8 * HEADROOM * rate * shape.payload_rate / shape.source_rate
        else:
            self.value = None
