"""A session's rates: what the application offers, what it could use, and the circuit breaker."""

from math import exp, inf

from midaslink.fec.elastic.failure import Shape

from .path_scheduler import PathScheduler

MEMORY = 1.0
"""Seconds. An encoder's rate is steady over about that long."""

TOGETHER = 0.002
"""Messages that follow each other within so many seconds of the first are one bunch, as are the
datagrams of a video frame."""

LARGEST_MEMORY = 30.0
"""Seconds. The largest bunch fades little from one keyframe to the next."""

HEADROOM = 0.85
"""The share of the path's rate that is offered. The rest absorbs keyframes and drains the queue."""

LIMIT_MEMORY, AMPLE = 10.0, 2
"""The limit is forgotten once the path has not been full for so many seconds, and has room for so
many times the traffic."""

BREAKER_LOSS, BREAKER_TIME = 0.1, 5.0
"""So much loss from overflow, for so many seconds, trips the circuit breaker. RFC 8085 asks that it
be a last resort, so the time outlasts any keyframe or handover."""

BREAKER_HEADROOM = 0.9
"""The share of the path's rate that may then be used, so that the queue drains."""

BREAKER_RELEASE = 1.0
"""Seconds for which the cap must have held nothing back, so that one small frame does not lift
it."""

_BREAKER_STEP = 0.25  # seconds over which loss is counted: several acknowledgements


class OfferedLoad:
    """The shape of the traffic that the application has lately offered."""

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


class UsableRate:
    """The rate that an encoder should follow."""

    def __init__(self, paths: PathScheduler) -> None:
        self._paths = paths
        self._of_paths = self._of_cap = inf

    @property
    def value(self) -> float | None:
        """Payload bits a second, or None while no limit is known."""
        value = min(self._of_paths, self._of_cap)
        return value if value < inf else None

    def meet_cap(self, rate: float, load: OfferedLoad) -> None:
        """The user's cap has held a message back. It leaves so many bits a second, with headers."""
        self._of_cap = _payload(rate, load.review())

    def by_path(self) -> dict[int, float]:
        """The value, shared out among the paths in use as their rates are."""
        rates = {path.number: path.rate for path in self._paths.active}
        if inf in rates.values():
            rates = {path.number: path.steady_rate for path in self._paths.active}
        value, total = self.value, sum(rates.values())
        if value and len(rates) == 1:
            return dict.fromkeys(rates, value)
        if not (value and 0 < total < inf):
            return {}
        return {number: value * rate / total for number, rate in rates.items()}

    def review(self, load: OfferedLoad, now: float) -> None:
        paths, lately_full = self._paths, self._paths.full_at > now - LIMIT_MEMORY
        if not (lately_full or self._of_paths < inf):
            return
        limited = lately_full or paths.steady_rate < AMPLE * load.source_rate()
        self._of_paths = self._carried(load) if limited else inf

    def harmless(self, load: OfferedLoad, deadline: float) -> float:
        """The rate at which traffic of this shape would fit just now, its largest bunches too.

        Infinite if it fits with room to spare, as when jitter has passed for a queue.
        """
        carried, offered = self._carried(load), 8 * load.shape.payload_rate
        if not (offered and load.largest):
            return inf
        share = carried * min(1 / offered, HEADROOM * deadline / (8 * load.largest))
        return offered * min(share, HEADROOM) if share * HEADROOM < 1 else inf

    def _carried(self, load: OfferedLoad) -> float:
        rate = self._paths.rate
        return _payload(8 * (rate if rate < inf else self._paths.steady_rate), load.review())


class CircuitBreaker:
    """Caps a session that keeps a queue overflowing, and lets go again (RFC 8085).

    Fixed codes get there. Adaptive FEC holds back before, unless the peer sends no ACKs.
    """

    def __init__(self, paths: PathScheduler, now: float) -> None:
        self.cap = inf
        """Bits a second on the wire."""
        self._paths, self._overloaded = paths, 0.0
        self._counted_at, self._passed, self._overflowed = now, 0, 0
        self._held_at = now

    def review(self, passed: int, overflowed: int, holding: bool, now: float) -> None:
        """So many more packets have passed and overflowed, on any path."""
        self._passed += passed
        self._overflowed += overflowed
        then, passed, overflowed = self._counted_at, self._passed, self._overflowed
        if now >= then + _BREAKER_STEP:
            self._counted_at, self._passed, self._overflowed = now, 0, 0
            heavy = overflowed > BREAKER_LOSS * (passed + overflowed)
            seconds = min(now - then, 1)  # time without news proves nothing
            self._overloaded = max(self._overloaded + (seconds if heavy else -seconds), 0)
        if holding or self.cap == inf:
            self._held_at = now
        if self._overloaded > BREAKER_TIME or (
            self.cap < inf and now < self._held_at + BREAKER_RELEASE
        ):
            self._overloaded, self.cap = 0, 8 * BREAKER_HEADROOM * self._paths.rate
        else:
            self.cap = inf


def _payload(rate: float, shape: Shape) -> float:
    return HEADROOM * rate * shape.payload_rate / shape.source_rate if shape.payload_rate else inf
