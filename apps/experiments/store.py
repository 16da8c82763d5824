"""An experiment's results on disk. Each cell is saved, so an interruption loses none."""

import json
from dataclasses import MISSING, fields
from importlib.metadata import version
from pathlib import Path

from midaslink.fec import ConfigError
from midaslink.transport.inputs.text import read_text

from ..common.page import make_folder, write_csv
from ..common.results import Result
from .definition import Cell, Definition, Table
from .report import report

VERSION = 1

_SETTINGS = [field.name for field in fields(Cell) if field.default is MISSING]
_OPTIONAL = [field.name for field in fields(Cell) if field.default is not MISSING]
"""Settings that a stored result may lack. Their columns come last, so that no other moves."""

_OUTCOMES = [*(field.name for field in fields(Result)), "wrong", "error"]
COLUMNS = [*dict.fromkeys([*_SETTINGS, *_OUTCOMES, *_OPTIONAL])]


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
        self._rows[cell] = cell.as_json() | outcome
        self.save()

    def save(self) -> None:
        folder, rows = self._folder, self.rows
        (folder / "results.json.new").write_text(json.dumps(self.document(), indent=1) + "\n")
        (folder / "results.json.new").replace(folder / "results.json")
        write_csv(
            folder / "results.csv", COLUMNS, ([row.get(key) for key in COLUMNS] for row in rows)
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
    return Cell(**{key: row[key] for key in (*_SETTINGS, *filter(row.__contains__, _OPTIONAL))})
