"""All that the tunnel, the commands and the metrics may know of a connection."""

from collections.abc import Mapping
from dataclasses import dataclass

from .parameters import Parameters
from .statistics.causes import Findings
from .statistics.counters import Stats
from .statistics.histogram import Distribution
from .wire.report import PROBING


@dataclass(frozen=True, kw_only=True)
class Snapshot:
    """It shares nothing that changes with its connection, so any thread may keep it."""

    params: Parameters
    stats: Stats
    """The part that is public."""

    sends: bool
    hears: bool
    """Each end of a one-way session does only one of the two."""
    bonded: bool
    heeds_priority: bool
    """Whether messages wait at this end when the link is narrow, so that a priority can tell."""

    peer_is_old: bool
    """Whether it has turned out to be of the first release."""
    peer_greeting: bytes | None
    """None until a report has come, and empty if the peer has none."""
    greeting_owed: bool
    """Whether the peer has yet to get this end's."""
    greeting_confirmed: bool
    heard_at: float
    unheard_for: float
    """For how long the peer had heard nothing of this end, as of its latest report."""
    settled: bool
    """Whether the peer has finished, and all that it sent is accounted for."""
    why_lost: str | None
    """The reason, if the session has ended without a clean close."""

    findings: Findings
    peer_findings: Findings
    """Why the peer's messages missed; and why this end's did, as the peer last reported."""
    delivered_bytes: int
    repair_bytes: int
    packets_received: int
    uncovered_bursts: int
    path_packets: Mapping[int, tuple[int, int]]
    """By the number in `stats.paths`: how many packets passed, and how many were lost."""
    delays: Distribution
    repair_delays: Distribution
    bursts: Distribution

    @property
    def from_a_probe(self) -> bool:
        """Whether the peer only measures the link."""
        return self.peer_greeting == PROBING
