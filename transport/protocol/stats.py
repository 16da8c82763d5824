"""A session's counters, and the snapshot that users see."""

from bisect import bisect_left
from collections import Counter
from dataclasses import dataclass, field
from itertools import accumulate


@dataclass(frozen=True)
class Totals:
    """One end's totals: what it sent, and what became of the messages sent to it.

    Once a session has closed, one end's `sent` is the other's direct + recovered + late + lost.
    """

    sent: int = 0
    payload_bytes: int = 0
    wire_bytes: int = 0
    """All that this end sent, with IP and UDP headers."""
    direct: int = 0
    recovered: int = 0
    late: int = 0
    """Delivered, but after the deadline."""
    lost: int = 0
    """Never delivered."""
    delay_p50: float = 0.0
    """Seconds above the path's lowest delay, to within 2%."""
    delay_p95: float = 0.0
    delay_p99: float = 0.0

    @property
    def missed(self) -> int:
        return self.late + self.lost

    @property
    def overhead(self) -> float:
        """Wire bytes over payload bytes, less one."""
        return self.wire_bytes / self.payload_bytes - 1 if self.payload_bytes else 0.0


@dataclass(frozen=True, kw_only=True)
class Stats(Totals):
    """This end's totals, and the peer's as it last reported them."""

    peer: Totals
    rtt: float | None
    packets_lost: int
    """Packets that the peer sent and that have not arrived, before any repair."""
    rejected: dict[str, int]
    """Bad packets, by reason."""
    dropped: dict[str, int]
    """What this machine dropped, by place."""


_EDGES = [0.0, *(1e-5 * 1.04**step for step in range(415))]  # 10 us to nearly two minutes


class Delays:
    """A histogram of fixed size."""

    def __init__(self) -> None:
        self._counts = [0] * (len(_EDGES) + 1)

    def add(self, delay: float) -> None:
        self._counts[bisect_left(_EDGES, delay)] += 1

    def percentiles(self, *shares: float) -> list[float]:
        below = list(accumulate(self._counts))
        buckets = (bisect_left(below, share * below[-1]) for share in shares)
        return [round(_EDGES[min(bucket, len(_EDGES) - 1)] / 1.02, 6) for bucket in buckets]


@dataclass(slots=True)
class Counters:
    """The plain counters on the packet path."""

    sent: int = 0
    payload_bytes: int = 0
    wire_bytes: int = 0
    direct: int = 0
    recovered: int = 0
    late: int = 0
    lost: int = 0
    packets_lost: int = 0
    delays: Delays = field(default_factory=Delays)
    rejected: Counter[str] = field(default_factory=Counter)
    dropped: Counter[str] = field(default_factory=Counter)

    def totals(self) -> Totals:
        sending = self.sent, self.payload_bytes, self.wire_bytes
        outcomes = self.direct, self.recovered, self.late, self.lost
        return Totals(*sending, *outcomes, *self.delays.percentiles(0.5, 0.95, 0.99))
