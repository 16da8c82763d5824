"""What became of one direction of a session, and of each path, as table rows and as JSON."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from time import monotonic
from typing import TYPE_CHECKING, Any

from midaslink.transport import PathStats, Session
from midaslink.transport.aio.session import snapshot_of
from midaslink.transport.connection.statistics.causes import CAUSES
from midaslink.transport.connection.statistics.counters import Totals

from ..output.screen import plain_table
from ..output.wording import format_megabits

if TYPE_CHECKING:
    from rich.table import Table

_LONGEST_NAME = 38
"""An IPv6 address that is longer goes without its port, so that its row fits 80 columns."""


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
        kind = cls if snapshot_of(session).hears else _Unanswered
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
            agreed=not snapshot_of(session).why_lost and sender.sent == settled,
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


def why_unconfirmed(session: Session) -> str | None:
    """Why its totals cannot be trusted, if it was lost."""
    reason = snapshot_of(session).why_lost
    return reason and f"{reason}, so the fate of the last messages is unknown"


def results_table(rows: Sequence[tuple[str, Result]], heading: str, *omit: str) -> Table:
    shown = [name for name in rows[0][1].cells() if name not in omit]
    return plain_table(
        [heading, *("\n".join(name.rsplit(" ", 1)) for name in shown)],
        ([label, *map(result.cells().__getitem__, shown)] for label, result in rows),
    )


class Pace:
    """How long a test stream took to send, as either end can tell.

    It goes by two messages' numbers and times, so that losses and the close do not count.
    """

    def __init__(self) -> None:
        self._opened_at = monotonic()
        self._first: tuple[int, float] | None = None
        self._last = 0, 0.0

    def note(self, sequence: int, sent_at: float) -> None:
        self._first = self._first or (sequence, sent_at)
        self._last = max(self._last, (sequence, sent_at))

    def seconds_for(self, messages: int) -> float:
        """Until two messages have been noted, the whole time that the session has been open."""
        (first, start), (last, end) = self._first or self._last, self._last
        if end <= start:
            return monotonic() - self._opened_at
        return messages * (end - start) / (last - first)


def averaged(paths: Iterable[PathStats], seconds: float) -> tuple[PathStats, ...]:
    """For a summary: with the mean rate of a session this long, and not its last second's."""
    return tuple(
        replace(path, rate=8 * (path.sent_bytes + path.received_bytes) / seconds if seconds else 0)
        for path in paths
    )


def path_json(path: PathStats) -> dict[str, Any]:
    return asdict(path) | {
        "rtt": path.rtt and round(path.rtt, 6),
        "loss": round(path.loss, 6),
        "rate": round(path.rate),
        "share": round(path.share, 4),
        "usable_rate": path.usable_rate and round(path.usable_rate),
    }


def path_title(path: PathStats) -> str:
    name = path.name
    if len(name) > _LONGEST_NAME and name.startswith("["):
        name = name.rpartition(":")[0]
    return f"{path.number} {name}" + " (backup)" * path.backup


def path_cells(path: PathStats) -> dict[str, str]:
    return {
        "state": path.state,
        "rtt ms": "-" if path.rtt is None else f"{path.rtt * 1e3:.{int(path.rtt < 0.00995)}f}",
        "loss": f"{path.loss:.2%}",
        "Mbit/s": format_megabits(path.rate),
        "share": f"{path.share:.0%}",
    }


def paths_table(sessions: Sequence[tuple[str, Sequence[PathStats]]]) -> Table:
    """Each session is a label, which stands beside its first path, and its paths."""
    rows = [
        (label * (path is paths[0]), path_title(path), path_cells(path))
        for label, paths in sessions
        for path in paths
    ]
    return plain_table(
        ["", "path", *rows[0][2]],
        ([label, title, *cells.values()] for label, title, cells in rows),
        labels=2,
    )
