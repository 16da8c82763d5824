"""An experiment's report: one page that needs nothing else."""

from itertools import groupby

from midaslink.apps.output.page import Page
from midaslink.apps.output.wording import format_rate
from midaslink.fec.units import format_time

from .definition import Definition
from .tables import Table

_HEADINGS = ["code", "spec", "deadline", "sent", "recovered", "late", "lost", "delay p50 / p99"]
_PATH_HEADINGS = ["code", "path", "state at the end", "round trip", "loss", "rate", "share"]


def report(definition: Definition, rows: list[Table]) -> Page:
    page = Page(definition.title)
    page.paragraph(
        f"{len(rows)} of {len(definition.cells)} cells, each run live on loopback for "
        f"{format_time(definition.cells[0].duration)}. A message is missed if it is late or lost. "
        "Overhead is wire bytes over payload bytes, less one."
    )
    several = len({cell.carrier for cell in definition.cells}) > 1

    def name(row: Table) -> str:
        return str(row["label"]) + f" over {row['carrier'].upper()}" * several

    for channel, group in groupby(rows, lambda row: row["channel"]):
        every = list(group)
        done = [row for row in every if not row.get("error")]
        page.heading(channel)
        if has_paths := every[0]["netem"] is None:
            for number, path in enumerate(every[0]["paths"], 1):
                page.paragraph(f"Path {number}{_setting(path)}")
        else:
            page.paragraph(f"netem: {every[0]['netem'] or 'none'}")
        if shaped := [f"{name(row)} at {row['video']}" for row in every if row.get("video")]:
            page.paragraph(f"Sent as video, in frames a second: {'; '.join(shaped)}.")
        unequal = len({_deadline(row) for row in done}) > 1
        if unequal:
            page.paragraph("The deadlines differ, and a longer one is easier to meet.")
        page.bars(
            "Miss rate",
            [
                (
                    name(row) + f", within {_deadline(row)}" * unequal,
                    row["missed"] / max(row["sent"], 1),
                )
                for row in done
            ],
            "{:.2%}",
            "#c0392b",
        )
        page.bars("Overhead", [(name(row), row["overhead"]) for row in done], "{:.0%}", "#5b7c99")
        page.table(
            _HEADINGS,
            (
                [
                    name(row),
                    row["code"],
                    _deadline(row),
                    *(row[key] for key in ("sent", "recovered", "late", "lost")),
                    f"{row['delay_p50'] * 1e3:.1f} / {row['delay_p99'] * 1e3:.0f} ms",
                ]
                for row in done
            ),
        )
        if has_paths:
            paths = ([name(row), *_figures(path)] for row in done for path in row["paths"])
            page.table(_PATH_HEADINGS, paths)
        for row in every:
            if row.get("error"):
                page.paragraph(f"{name(row)} failed: {row['error']}")
    return page


def _setting(path: Table) -> str:
    label = f", {path['label']}" * (path["label"] != path["netem"])
    cap = f", up to {format_rate(path['max_rate'])}" if path["max_rate"] else ""
    return f"{label}{', backup' * path['backup']}{cap}: {path['netem'] or 'no netem'}"


def _figures(path: Table) -> list[str]:
    return [
        f"{path['number']}" + " (backup)" * path["backup"],
        path["state"],
        "-" if path["rtt"] is None else f"{path['rtt'] * 1e3:.0f} ms",
        f"{path['loss']:.2%}",
        format_rate(path["rate"]),
        f"{path['share']:.0%}",
    ]


def _deadline(row: Table) -> str:
    return format_time(round(row["deadline"], 3))
