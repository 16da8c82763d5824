"""Reads an experiment file into its cells, and checks its keys, their kinds and their ranges.

docs/experiments.md has the format.
"""

from __future__ import annotations

import tomllib
from collections.abc import Callable
from contextlib import chdir
from dataclasses import asdict, dataclass
from difflib import get_close_matches
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from midaslink.apps.trials.traffic import DEFAULT_SEED, MAX_FPS
from midaslink.fec import ConfigError, MidaslinkError
from midaslink.fec.units import parse_rate, parse_time
from midaslink.transport import carriers
from midaslink.transport.connection.parameters import MAX_PATHS, MIN_RATE, Parameters
from midaslink.transport.endpoint.address import CARRIERS
from midaslink.transport.netem.grammar import parse_netem
from midaslink.transport.netem.settings import Netem
from midaslink.transport.text import as_unicode, decode, read_bytes

from .code_pages import check_code_page

VERSION = 1
MAX_CELLS, MAX_DURATION, MAX_PARALLEL = 1000, 86_400, 32

_TRAFFIC = {"interval": str, "size": int, "deadline": str, "video": int}
_TOP = {"version": int, "title": str, "duration": str, "seed": int, "parallel": int, **_TRAFFIC}
_LISTS = {"carriers": list, "codes": list, "channels": list}
_CODE = {"label": str, "code": str, **_TRAFFIC}

_NETEM_LINES: dict[str, type] = {"label": str, "netem": str, "reverse": str}
_CHANNEL = _NETEM_LINES | {"paths": list}
_PATH = _NETEM_LINES | {"backup": bool, "max_rate": str}

Table = dict[str, Any]

_KINDS = {int: "a whole number", str: "text in quotes", list: "a list", bool: "true or false"}
_EXAMPLES = {"duration": "10s", "interval": "10ms", "deadline": "100ms", "max_rate": "2mbit"}


def read_definition(path: Path) -> Definition:
    data = read_bytes(path, "experiment file", 1 << 20)
    text = decode(data).replace("\r\n", "\n").replace("\r", "\n")
    try:
        if as_unicode(data) is None:
            check_code_page(text, data, path)
        with chdir(path.parent):  # traces are named from the file's own folder
            return _parse(tomllib.loads(text), path.stem)
    except (MidaslinkError, tomllib.TOMLDecodeError) as error:
        raise ConfigError(f"{path}: {error}") from None


@dataclass(frozen=True)
class Definition:
    title: str
    parallel: int
    cells: list[Cell]
    links: dict[str, Netem]
    """Each netem line, parsed."""

    def directions(self, cell: Cell, place: int = 0) -> tuple[Netem, Netem]:
        """Each path has a seed of its own, or equal lines would fail at the same moments."""
        path, seed = cell.every_path[place], cell.seed + place
        there = self.links[path.netem].seeded(seed)
        back = there.way_back() if path.reverse is None else self.links[path.reverse]
        return there, back.seeded(seed)


@dataclass(frozen=True)
class Cell:
    """Its fields are stored with its result, and identify it."""

    channel: str
    label: str
    carrier: str
    code: str
    netem: str | None
    """None if the channel has paths."""
    reverse: str | None
    interval: float
    size: int
    deadline: float
    duration: float
    seed: int
    video: int | None = None
    """Frames a second, or None for a steady stream."""
    paths: tuple[PathSetting, ...] = ()

    def as_json(self) -> Table:
        return asdict(self) | {"paths": [*map(asdict, self.every_path)]}

    @property
    def every_path(self) -> tuple[PathSetting, ...]:
        """A channel with lines of its own is one path."""
        if self.netem is None:
            return self.paths
        return (PathSetting(self.channel, self.netem, self.reverse),)

    @property
    def params(self) -> Parameters:
        return Parameters.choose(self.code, interval=self.interval, deadline=self.deadline)


class Channel(NamedTuple):
    """It has either lines of its own, or paths that are bonded."""

    label: str
    netem: str | None
    reverse: str | None
    paths: tuple[PathSetting, ...]


@dataclass(frozen=True)
class PathSetting:
    """Its fields are stored with the path's figures."""

    label: str
    netem: str
    reverse: str | None = None
    backup: bool = False
    max_rate: float | None = None


def _parse(top: Table, name: str) -> Definition:
    if top.get("version", VERSION) != VERSION:
        raise ConfigError(
            f"version must be the number {VERSION}; a later one needs a later midaslink"
        )
    _check_keys(top, _TOP | _LISTS, "the file")
    codes = [{"label": each["code"], **each} for each in _entries(top, "codes", "code", _CODE)]
    _check_labels([each["label"] for each in codes], "codes")
    channels = _channels(top)
    names = top.get("carriers", ["udp"])
    if not names or any(each not in CARRIERS for each in names):
        raise ConfigError(f"carriers must be a list from {', '.join(CARRIERS)}")
    if len(codes) * len(channels) * len(names) > MAX_CELLS:
        raise ConfigError(f"it has more than the limit of {MAX_CELLS:,} cells")
    cells = [_cell(top, *each) for each in product(channels, codes, dict.fromkeys(names))]
    paths = (path for cell in cells for path in cell.every_path)
    lines = {line for path in paths for line in (path.netem, path.reverse) if line is not None}
    parallel = _within(top, "parallel", 4, 1, MAX_PARALLEL)
    return Definition(top.get("title", name), parallel, cells, {x: parse_netem(x) for x in lines})


def _cell(top: Table, channel: Channel, entry: Table, carrier: str) -> Cell:
    own = top | entry
    interval = _within(own, "interval", "10ms", 1e-4, 60, parse_time)
    deadline = _within(own, "deadline", None, 1e-3, 60, parse_time) if "deadline" in own else None
    params = Parameters.choose(entry["code"], interval=interval, deadline=deadline)
    size = _within(own, "size", 600, 0, 1 << 24)
    carriers.largest_message(carrier, params, at_least=size)
    return Cell(
        channel.label,
        entry["label"],
        carrier,
        str(params.code),
        channel.netem,
        channel.reverse,
        params.interval,
        size,
        params.deadline,
        _within(top, "duration", "10s", 1e-3, MAX_DURATION, parse_time),
        _within(top, "seed", DEFAULT_SEED, 0, 2**63),
        _within(own, "video", 0, 0, MAX_FPS) or None,
        channel.paths,
    )


def _channels(top: Table) -> list[Channel]:
    channels = [*map(_channel, _entries(top, "channels", "netem", _CHANNEL, instead="paths"))]
    _check_labels([channel.label for channel in channels], "channels")
    return channels


def _channel(table: Table) -> Channel:
    if "paths" not in table:
        return Channel(_label(table), table["netem"], table.get("reverse"), ())
    if own := sorted(table.keys() & {"netem", "reverse"}):
        raise ConfigError(f"a channel with paths has no {own[0]} of its own; give it to a path")
    paths = tuple(map(_path, _entries(table, "paths", "netem", _PATH)))
    if len(paths) > MAX_PATHS:
        raise ConfigError(f"{len(paths)} paths are over the limit of {MAX_PATHS} a channel")
    return Channel(table.get("label", " + ".join(path.label for path in paths)), None, None, paths)


def _path(table: Table) -> PathSetting:
    cap = _cap(table["max_rate"]) if "max_rate" in table else None
    return PathSetting(
        _label(table), table["netem"], table.get("reverse"), table.get("backup", False), cap
    )


def _label(table: Table) -> str:
    return str(table.get("label", table["netem"] or "clean"))


def _cap(text: str) -> float:
    try:
        rate = parse_rate(text)
    except ConfigError as error:
        raise ConfigError(f"max_rate: {error}") from None
    if rate < MIN_RATE:
        raise ConfigError(f"max_rate must be at least {MIN_RATE:,} bit/s")
    return rate


def _check_keys(table: Table, keys: dict[str, type], where: str) -> None:
    for key, value in table.items():
        if key not in keys:
            close = get_close_matches(key.lower(), keys, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"use {', '.join(keys)}"
            raise ConfigError(f"{key!r} is not a key of {where}; {hint}")
        if type(value) is not keys[key]:
            example = f', such as "{_EXAMPLES[key]}"' if key in _EXAMPLES else ""
            raise ConfigError(f"{key} must be {_KINDS[keys[key]]}{example}")


def _entries(
    parent: Table, name: str, main: str, keys: dict[str, type], *, instead: str | None = None
) -> list[Table]:
    """Each is a table with the main key or the one `instead`, or just the text of its main key."""
    tables = [each if isinstance(each, dict) else {main: each} for each in parent.get(name, [])]
    if not tables:
        raise ConfigError(f"it needs at least one entry in {name}")
    for table in tables:
        _check_keys(table, keys, f"an entry in {name}")
        if main not in table and instead not in table:
            raise ConfigError(
                f"each entry in {name} needs {main}" + f" or {instead}" * bool(instead)
            )
    return tables


def _check_labels(labels: list[str], name: str) -> None:
    if twice := next((label for label in labels if labels.count(label) > 1), None):
        raise ConfigError(f"{twice!r} is in {name} twice; give each its own label")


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
