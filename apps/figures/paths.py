"""How each path of a session is doing, as table cells and as JSON."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

from midaslink.transport import PathStats

from ..output.screen import plain_table
from ..output.wording import format_megabits

if TYPE_CHECKING:
    from rich.table import Table

_LONGEST_NAME = 38
"""An IPv6 address that is longer goes without its port, so that its row fits 80 columns."""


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
