"""An experiment's results on disk. Each cell is saved, so an interruption loses none."""

import json
from dataclasses import MISSING, fields
from importlib.metadata import version
from itertools import zip_longest
from pathlib import Path

from midaslink.apps.output.page import make_folder, write_csv
from midaslink.apps.reports.results import Result
from midaslink.fec import ConfigError
from midaslink.transport.inputs.text import read_text
from midaslink.transport.session.stats.causes import CAUSES

from .channels import PathSetting
from .definition import Cell, Definition
from .report import report
from .tables import Table

VERSION = 1

_SETTINGS = [field.name for field in fields(Cell) if field.default is MISSING]
_OPTIONAL = ["video"]
"""Settings that a stored result may lack. Their columns come last, so that no other moves."""

_OUTCOMES = [*(field.name for field in fields(Result) if field.name != "causes"), "wrong", "error"]
COLUMNS = [*dict.fromkeys([*_SETTINGS, *_OUTCOMES, *_OPTIONAL])]

_PATH_SETTINGS = [field.name for field in fields(PathSetting)]
_PATH_FIGURES = ["number", "state", "rtt", "loss", "rate", "share", "sent_bytes", "received_bytes"]
_PATH_COLUMNS = [*_PATH_SETTINGS, *_PATH_FIGURES]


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
        report(self._definition, rows).save(folder / "report.html")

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
