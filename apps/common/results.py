"""What became of one direction of a session, as a table row and as JSON."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table

from midaslink.fec import Code
from midaslink.fec.elastic.code import ElasticCode
from midaslink.fec.units import format_time
from midaslink.transport import Session
from midaslink.transport.protocol.stats import Totals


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

    @classmethod
    def of(cls, session: Session, seconds: float, *, outgoing: bool) -> "Result":
        stats = session.stats
        ends: tuple[Totals, Totals] = (stats, stats.peer) if outgoing else (stats.peer, stats)
        sender, receiver = ends
        return cls(
            code=str(session.code),
            # While a session runs, the sender's last report trails what has arrived.
            sent=max(sender.sent, receiver.direct + receiver.recovered + receiver.missed),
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
        )

    def as_json(self) -> dict[str, Any]:
        return asdict(self)

    def cells(self) -> dict[str, str]:
        delays = (self.delay_p50, self.delay_p95, self.delay_p99)
        return {
            "Mbit/s": f"{self.bit_rate / 1e6:.{3 if self.bit_rate < 1e6 else 2}f}",
            "sent": str(self.sent),
            "direct": str(self.direct),
            "recovered": str(self.recovered),
            "late": str(self.late),
            "lost": str(self.lost),
            "missed": f"{self.missed / max(self.sent, 1):.2%}",
            "delay ms p50/95/99": "/".join(f"{d * 1e3:.{int(d < 0.00995)}f}" for d in delays),
            "overhead": f"{self.overhead:.0%}",
            "burst ms": f"{self.burst * 1e3:.0f}",
        }


def describe_promise(code: Code) -> str:
    if isinstance(code, ElasticCode):
        if code.burst == "auto":
            return "adapts to the link"
        return f"repairs an outage of {format_time(code.burst)}"
    isolated, burst = code.family.promise
    if not burst:
        return "repairs nothing"
    if isolated == burst:
        return f"repairs any {burst} lost packets"
    return f"repairs a burst of {burst}" + (f", or any {isolated}" if isolated > 1 else " packets")


def format_rate(bits: float) -> str:
    return f"{bits / 1e6:.2f} Mbit/s" if bits >= 1e6 else f"{bits / 1e3:.0f} kbit/s"


def plain_table(headings: Iterable[str], rows: Iterable[Iterable[str]]) -> Table:
    """A label on the left, and figures on the right."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=0)
    for place, heading in enumerate(headings):
        table.add_column(heading, justify="right" if place else "left", overflow="fold")
    for row in rows:
        table.add_row(*row)
    return table


def results_table(rows: Sequence[tuple[str, Result]], heading: str, *omit: str) -> Table:
    shown = [name for name in rows[0][1].cells() if name not in omit]
    return plain_table(
        [heading, *(name.replace(" p50", "\np50").replace("burst ", "burst\n") for name in shown)],
        ([label, *map(result.cells().__getitem__, shown)] for label, result in rows),
    )


def console(*, stderr: bool = False) -> Console:
    """Prints text as it is, and does not fold tables where there is no terminal to fit."""
    screen = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not screen.is_terminal:
        screen.width = 140
    return screen


def print_json(document: dict[str, Any]) -> None:
    print(json.dumps(document, indent=2))
