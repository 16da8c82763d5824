"""What is counted for each path, and the snapshot that users see."""

from dataclasses import dataclass
from math import inf
from typing import Literal, get_args

from .tape import Tapes

State = Literal["connecting", "active", "idle", "down"]
STATES: tuple[State, ...] = get_args(State)

_SHORTEST_SAMPLE = 0.5  # seconds over which a rate is taken


@dataclass(frozen=True, kw_only=True)
class PathStats:
    """One path of a session. The figures are of both directions together."""

    number: int
    """From 1, and the same at both ends."""
    name: str
    """What the client called it. A server gives the client's address."""
    state: State
    """Active if it has carried messages in the last second, and down if it does not answer."""
    backup: bool
    rtt: float | None
    loss: float
    """The share of its packets that never came, before any repair."""
    rate: float
    """Bits a second on the wire, over about the last second."""
    share: float
    """Of all the session's bytes so far."""
    sent_bytes: int
    received_bytes: int
    """With IP and UDP headers."""
    usable_rate: float | None = None
    """Its part of the session's, which is about what this end sends."""


@dataclass(slots=True)
class PathCounters:
    """They belong to the path's number, and so outlast its connections."""

    name: str = ""
    backup: bool = False
    connecting: bool = False
    sent_bytes: int = 0
    received_bytes: int = 0
    packets_passed: int = 0
    packets_lost: int = 0
    rate: float = 0.0
    tapes: Tapes | None = None
    """While the session is recorded."""
    _sampled: tuple[float, int] = (-inf, 0)

    @property
    def size(self) -> int:
        return self.sent_bytes + self.received_bytes

    def sample(self, now: float) -> None:
        """Call this about once a second."""
        then, size = self._sampled
        if now >= then + _SHORTEST_SAMPLE:
            self.rate, self._sampled = 8 * (self.size - size) / (now - then), (now, self.size)

    def snapshot(
        self, number: int, state: State, rtt: float | None, usable_rate: float | None, total: int
    ) -> PathStats:
        """`total` is the size of all paths together."""
        return PathStats(
            number=number + 1,
            name=self.name,
            state="connecting" if self.connecting else state,
            backup=self.backup,
            rtt=rtt,
            loss=self.packets_lost / max(self.packets_lost + self.packets_passed, 1),
            rate=self.rate,
            share=self.size / max(total, 1),
            sent_bytes=self.sent_bytes,
            received_bytes=self.received_bytes,
            usable_rate=usable_rate,
        )
