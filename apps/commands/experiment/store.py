"""An experiment's results on disk, as JSON, CSV and an HTML report.

Each cell is saved, so an interruption loses none.
"""

import json
from dataclasses import MISSING, fields
from importlib.metadata import version
from itertools import groupby, zip_longest
from pathlib import Path

from midaslink.apps.output.page import Page, make_folder, write_csv
from midaslink.apps.output.wording import format_rate
from midaslink.apps.reports.results import Result
from midaslink.fec import ConfigError
from midaslink.fec.units import format_time
from midaslink.transport.connection.statistics.causes import CAUSES
from midaslink.transport.text import read_text

from .definition import Cell, Definition, PathSetting, Table

VERSION = 1

_SETTINGS = [field.name for field in fields(Cell) if field.default is MISSING]
_OPTIONAL = ["video"]
"""Settings that a stored result may lack. Their columns come last, so that no other moves."""

_OUTCOMES = [*(field.name for field in fields(Result) if field.name != "causes"), "wrong", "error"]
COLUMNS = [*dict.fromkeys([*_SETTINGS, *_OUTCOMES, *_OPTIONAL])]

_PATH_SETTINGS = [field.name for field in fields(PathSetting)]
_PATH_FIGURES = ["number", "state", "rtt", "loss", "rate", "share", "sent_bytes", "received_bytes"]
_PATH_COLUMNS = [*_PATH_SETTINGS, *_PATH_FIGURES]

_HEADINGS = ["code", "spec", "deadline", "sent", "recovered", "late", "lost", "delay p50 / p99"]
_PATH_HEADINGS = ["code", "path", "state at the end", "round trip", "loss", "rate", "share"]


class Store:
    def __init__(self, folder: Path, definition: Definition, *, fresh: bool) -> None:
        make_folder(folder)
        self._folder, self._definition = folder, definition
        self._rows: dict[Cell, Table] = {}
        if (folder / "results.json").exists() and not fresh:
            self._load(folder / "results.json")

    @property
    def rows(self) -> list[Table]:
        return [self._rows[cell] for cell in self._definition.cells if cell in self._rows]

    @property
    def pending(self) -> list[Cell]:
        """Those not yet run, and those that failed."""
        return [
            cell
            for cell in self._definition.cells
            if self._rows.get(cell, {"error": 1}).get("error")
        ]

    def document(self) -> Table:
        return {
            "version": VERSION,
            "midaslink": version("midaslink"),
            "title": self._definition.title,
            "complete": not self.pending,
            "results": self.rows,
        }

    def add(self, cell: Cell, outcome: Table) -> None:
        settings = cell.as_json()
        paths = [
            setting | {key: figures[key] for key in _PATH_FIGURES if figures}
            for setting, figures in zip_longest(settings.pop("paths"), outcome.get("paths", ()))
        ]
        self._rows[cell] = settings | outcome | {"paths": paths}
        self.save()

    def save(self) -> None:
        folder, rows = self._folder, self.rows
        (folder / "results.json.new").write_text(json.dumps(self.document(), indent=1) + "\n")
        (folder / "results.json.new").replace(folder / "results.json")
        write_csv(
            folder / "results.csv",
            [*COLUMNS, *(f"missed_{cause}" for cause in CAUSES)],
            ([*map(row.get, COLUMNS), *map(row.get("causes", {}).get, CAUSES)] for row in rows),
        )
        write_csv(
            folder / "paths.csv",
            ["channel", "code_label", "carrier", *_PATH_COLUMNS],
            (
                [row["channel"], row["label"], row["carrier"], *map(path.get, _PATH_COLUMNS)]
                for row in rows
                for path in row.get("paths", ())
            ),
        )
        _report(self._definition, rows).save(folder / "report.html")

    def _load(self, path: Path) -> None:
        remedy = "choose another --out, or replace them with --fresh"
        try:
            document = json.loads(read_text(path, "results file", 64 << 20))
            if document["version"] != VERSION:
                raise ConfigError(f"{path} is from a later midaslink; {remedy}")
            self._rows = {_cell_of(row): row for row in document["results"]}
        except (json.JSONDecodeError, KeyError, TypeError):
            raise ConfigError(f"{path} holds no readable results; {remedy}") from None
        if self._rows.keys() - set(self._definition.cells):
            raise ConfigError(f"{path} has results of other settings; {remedy}")


def _cell_of(row: Table) -> Cell:
    settings = {key: row[key] for key in (*_SETTINGS, *filter(row.__contains__, _OPTIONAL))}
    paths = row["paths"] if row["netem"] is None else ()
    return Cell(
        **settings,
        paths=tuple(PathSetting(*(path[key] for key in _PATH_SETTINGS)) for path in paths),
    )


def _report(definition: Definition, rows: list[Table]) -> Page:
    """One page that needs nothing else."""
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
