"""The rate that an encoder should follow."""

from math import inf

from ..paths.group import Group
from .load import Load, Shape

HEADROOM = 0.85
"""The share of the path's rate that is offered. The rest absorbs keyframes and drains the queue."""

MEMORY, AMPLE = 10.0, 2
"""The limit is forgotten once the path has not been full for so many seconds, and has room for so
many times the traffic."""


class UsableRate:
    def __init__(self, group: Group) -> None:
        self._group = group
        self._of_paths = self._of_cap = inf

    @property
    def value(self) -> float | None:
        """Payload bits a second, or None while no limit is known."""
        value = min(self._of_paths, self._of_cap)
        return value if value < inf else None

    def meet_cap(self, rate: float, load: Load) -> None:
        """The user's cap has held a message back. It leaves so many bits a second, with headers."""
        self._of_cap = _payload(rate, load.review())

    def by_path(self) -> dict[int, float]:
        """The value, shared out among the paths in use as their rates are."""
        rates = {path.number: path.rate for path in self._group.paths}
        if inf in rates.values():
            rates = {path.number: path.steady_rate for path in self._group.paths}
        value, total = self.value, sum(rates.values())
        if value and len(rates) == 1:
            return dict.fromkeys(rates, value)
        if not (value and 0 < total < inf):
            return {}
        return {number: value * rate / total for number, rate in rates.items()}

    def review(self, load: Load, now: float) -> None:
        group, lately_full = self._group, self._group.full_at > now - MEMORY
        if not (lately_full or self._of_paths < inf):
            return
        limited = lately_full or group.steady_rate < AMPLE * load.source_rate()
        self._of_paths = self._carried(load) if limited else inf

    def harmless(self, load: Load, deadline: float) -> float:
        """The rate at which traffic of this shape would fit just now, its largest bunches too.

        Infinite if it fits with room to spare, as when jitter has passed for a queue.
        """
        carried, offered = self._carried(load), 8 * load.shape.payload_rate
        if not (offered and load.largest):
            return inf
        share = carried * min(1 / offered, HEADROOM * deadline / (8 * load.largest))
        return offered * min(share, HEADROOM) if share * HEADROOM < 1 else inf

    def _carried(self, load: Load) -> float:
        rate = self._group.rate
        return _payload(8 * (rate if rate < inf else self._group.steady_rate), load.review())


def _payload(rate: float, shape: Shape) -> float:
    return HEADROOM * rate * shape.payload_rate / shape.source_rate if shape.payload_rate else inf
