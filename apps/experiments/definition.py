"""Reads an experiment file into its cells. docs/experiments.md has the format."""

import tomllib
from collections.abc import Callable
from contextlib import chdir
from dataclasses import asdict, dataclass
from difflib import get_close_matches
from itertools import product
from pathlib import Path
from typing import Any

from midaslink.fec import ConfigError, MidaslinkError
from midaslink.fec.units import parse_time
from midaslink.transport import carriers
from midaslink.transport.inputs.address import CARRIERS
from midaslink.transport.inputs.text import read_text
from midaslink.transport.netem.grammar import parse_netem
from midaslink.transport.netem.settings import Netem
from midaslink.transport.netem.traffic import MAX_FPS
from midaslink.transport.session.terms.terms import Terms

from ..common.options import DEFAULT_SEED

VERSION = 1
MAX_CELLS, MAX_DURATION, MAX_PARALLEL = 1000, 86_400, 32

Table = dict[str, Any]

_TRAFFIC = {"interval": str, "size": int, "deadline": str, "video": int}
_TOP = {"version": int, "title": str, "duration": str, "seed": int, "parallel": int, **_TRAFFIC}
_LISTS = {"carriers": list, "codes": list, "channels": list}
_CODE = {"label": str, "code": str, **_TRAFFIC}
_CHANNEL: dict[str, type] = {"label": str, "netem": str, "reverse": str}
_KINDS = {int: "a whole number", str: "text in quotes", list: "a list"}
_TIMES = {"duration": "10s", "interval": "10ms", "deadline": "100ms"}


@dataclass(frozen=True)
class Cell:
    """Its fields are stored with its result, and identify it."""

    channel: str
    label: str
    carrier: str
    code: str
    netem: str
    reverse: str | None
    interval: float
    size: int
    deadline: float
    duration: float
    seed: int
    video: int | None = None
    """Frames a second, or None for a steady stream."""

    def as_json(self) -> Table:
        return asdict(self)

    @property
    def terms(self) -> Terms:
        return Terms.choose(self.code, interval=self.interval, deadline=self.deadline)


@dataclass(frozen=True)
class Definition:
    title: str
    parallel: int
    cells: list[Cell]
    links: dict[str, Netem]
    """Each netem line, parsed."""

    def directions(self, cell: Cell) -> tuple[Netem, Netem]:
        there = self.links[cell.netem].seeded(cell.seed)
        back = there.way_back() if cell.reverse is None else self.links[cell.reverse]
        return there, back.seeded(cell.seed)


def read_definition(path: Path) -> Definition:
    text = read_text(path, "experiment file", 1 << 20).replace("\r\n", "\n").replace("\r", "\n")
    try:
        with chdir(path.parent):  # traces are named from the file's own folder
            return _parse(tomllib.loads(text), path.stem)
    except (MidaslinkError, tomllib.TOMLDecodeError) as error:
        raise ConfigError(f"{path}: {error}") from None


def _parse(top: Table, name: str) -> Definition:
    if top.get("version", VERSION) != VERSION:
        raise ConfigError(
            f"version must be the number {VERSION}; a later one needs a later midaslink"
        )
    _check(top, _TOP | _LISTS, "the file")
    codes, channels = (
        _entries(top, "codes", "code", _CODE),
        _entries(top, "channels", "netem", _CHANNEL),
    )
    names = top.get("carriers", ["udp"])
    if not names or any(each not in CARRIERS for each in names):
        raise ConfigError(f"carriers must be a list from {', '.join(CARRIERS)}")
    if len(codes) * len(channels) * len(names) > MAX_CELLS:
        raise ConfigError(f"it has more than the limit of {MAX_CELLS:,} cells")
    cells = [_cell(top, *each) for each in product(channels, codes, dict.fromkeys(names))]
    lines = {line for cell in cells for line in (cell.netem, cell.reverse) if line is not None}
    parallel = _within(top, "parallel", 4, 1, MAX_PARALLEL)
    return Definition(top.get("title", name), parallel, cells, {x: parse_netem(x) for x in lines})


def _check(table: Table, keys: dict[str, type], where: str) -> None:
    for key, value in table.items():
        if key not in keys:
            close = get_close_matches(key.lower(), keys, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"use {', '.join(keys)}"
            raise ConfigError(f"{key!r} is not a key of {where}; {hint}")
        if type(value) is not keys[key]:
            example = f', such as "{_TIMES[key]}"' if key in _TIMES else ""
            raise ConfigError(f"{key} must be {_KINDS[keys[key]]}{example}")


def _entries(top: Table, name: str, main: str, keys: dict[str, type]) -> list[Table]:
    """Each is a table, or just the text of its main key."""
    tables = [each if isinstance(each, dict) else {main: each} for each in top.get(name, [])]
    if not tables:
        raise ConfigError(f"it needs at least one entry in {name}")
    for table in tables:
        _check(table, keys, f"an entry in {name}")
        if main not in table:
            raise ConfigError(f"each entry in {name} needs {main}")
        table.setdefault("label", table[main] or "clean")
    labels = [table["label"] for table in tables]
    if twice := next((label for label in labels if labels.count(label) > 1), None):
        raise ConfigError(f"{twice!r} is in {name} twice; give each its own label")
    return tables


def _within(
    table: Table, key: str, default: Any, low: float, high: float, parse: Callable[[Any], Any] = int
) -> Any:
    try:
        value = parse(table.get(key, default))
    except ConfigError as error:
        raise ConfigError(f"{key}: {error}") from None
    if not low <= value <= high:
        raise ConfigError(f"{key} must be from {low:g} to {high:g}")
    return value


def _cell(top: Table, channel: Table, entry: Table, carrier: str) -> Cell:
    own = top | entry
    interval = _within(own, "interval", "10ms", 1e-4, 60, parse_time)
    deadline = _within(own, "deadline", None, 1e-3, 60, parse_time) if "deadline" in own else None
    terms = Terms.choose(entry["code"], interval=interval, deadline=deadline)
    size = _within(own, "size", 600, 0, 1 << 24)
    carriers.largest_message(carrier, terms, at_least=size)
    return Cell(
        channel["label"],
        entry["label"],
        carrier,
        str(terms.code),
        channel["netem"],
        channel.get("reverse"),
        terms.interval,
        size,
        terms.deadline,
        _within(top, "duration", "10s", 1e-3, MAX_DURATION, parse_time),
        _within(top, "seed", DEFAULT_SEED, 0, 2**63),
        _within(own, "video", 0, 0, MAX_FPS) or None,
    )
