"""What became of one direction of a session, as a table row and as JSON."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from midaslink.transport import Session
from midaslink.transport.aio.session import stream_of, why_lost
from midaslink.transport.session.stats.causes import CAUSES
from midaslink.transport.session.stats.counters import Totals

from ..output.screen import plain_table
from ..output.wording import format_megabits
from .pace import Pace

if TYPE_CHECKING:
    from rich.table import Table


@dataclass(frozen=True)
class Result:
    """Its fields are the keys of the JSON. Delays are in seconds, and the rate in bit/s."""

    code: str
    sent: int
    direct: int
    recovered: int
    late: int
    lost: int
    missed: int
    overhead: float
    bit_rate: float
    delay_p50: float
    delay_p95: float
    delay_p99: float
    burst: float
    agreed: bool
    """Whether the session closed cleanly, with every message accounted for."""
    causes: dict[str, int]
    """The `missed`, by cause."""

    @classmethod
    def of(cls, session: Session, pace: Pace, *, outgoing: bool) -> Result:
        stats = session.stats
        ends: tuple[Totals, Totals] = (stats, stats.peer) if outgoing else (stats.peer, stats)
        kind = cls if stream_of(session).hears else _Unanswered
        causes = stats.peer_causes if outgoing else stats.causes
        return kind.between(session, *ends, causes, pace.seconds_for(ends[0].sent))

    @classmethod
    def between(
        cls,
        session: Session,
        sender: Totals,
        receiver: Totals,
        causes: Mapping[str, int],
        seconds: float,
    ) -> Result:
        settled = receiver.direct + receiver.recovered + receiver.missed
        known = {name: causes.get(name, 0) for name in CAUSES if name != "unknown"}
        return cls(
            code=str(session.code),
            # While a session runs, the sender's last report trails what has arrived.
            sent=max(sender.sent, settled),
            direct=receiver.direct,
            recovered=receiver.recovered,
            late=receiver.late,
            lost=receiver.lost,
            missed=receiver.missed,
            overhead=round(sender.overhead, 4),
            bit_rate=round(8 * sender.payload_bytes / seconds) if seconds else 0,
            delay_p50=receiver.delay_p50,
            delay_p95=receiver.delay_p95,
            delay_p99=receiver.delay_p99,
            burst=round(sender.burst, 6),
            agreed=not why_lost(session) and sender.sent == settled,
            causes=known | {"unknown": max(receiver.missed - sum(known.values()), 0)},
        )

    def as_json(self) -> dict[str, Any]:
        return asdict(self)

    def cells(self) -> dict[str, str]:
        delays = (self.delay_p50, self.delay_p95, self.delay_p99)
        known = self.direct + self.recovered + self.missed  # or a silence would lower the rate
        return {
            "Mbit/s": format_megabits(self.bit_rate),
            "sent": str(self.sent),
            "direct": str(self.direct),
            "recovered": str(self.recovered),
            "late": str(self.late),
            "lost": str(self.lost),
            "miss rate": f"{self.missed / max(known, 1):.2%}",
            "delay ms p50/95/99": "/".join(f"{d * 1e3:.{int(d < 0.00995)}f}" for d in delays),
            "overhead": f"{self.overhead:.0%}",
            "burst ms": f"{self.burst * 1e3:.0f}",
        }


class _Unanswered(Result):
    """Of a one-way sender, which never learns what arrived. Zero would be a claim."""

    def as_json(self) -> dict[str, Any]:
        outcomes = "direct", "recovered", "late", "lost", "missed", "causes"
        return asdict(self) | dict.fromkeys((*outcomes, "delay_p50", "delay_p95", "delay_p99"))

    def cells(self) -> dict[str, str]:
        known = "Mbit/s", "sent", "overhead", "burst ms"
        return {name: text if name in known else "-" for name, text in super().cells().items()}


def doubt_about(session: Session) -> str | None:
    """Why its totals cannot be trusted, if it was lost."""
    reason = why_lost(session)
    return reason and f"{reason}, so the fate of the last messages is unknown"


def results_table(rows: Sequence[tuple[str, Result]], heading: str, *omit: str) -> Table:
    shown = [name for name in rows[0][1].cells() if name not in omit]
    return plain_table(
        [heading, *("\n".join(name.rsplit(" ", 1)) for name in shown)],
        ([label, *map(result.cells().__getitem__, shown)] for label, result in rows),
    )
