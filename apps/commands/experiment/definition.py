"""Reads an experiment file into its cells. docs/experiments.md has the format."""

import tomllib
from contextlib import chdir
from dataclasses import asdict, dataclass
from itertools import product
from pathlib import Path

from midaslink.apps.options import DEFAULT_SEED
from midaslink.fec import ConfigError, MidaslinkError
from midaslink.fec.units import parse_time
from midaslink.transport import carriers
from midaslink.transport.inputs.address import CARRIERS
from midaslink.transport.inputs.text import as_unicode, decode, read_bytes
from midaslink.transport.netem.grammar import parse_netem
from midaslink.transport.netem.settings import Netem
from midaslink.transport.netem.traffic import MAX_FPS
from midaslink.transport.session.terms.terms import Terms

from .channels import Channel, PathSetting, read_channels
from .code_pages import check_code_page
from .tables import Table, check, check_labels, entries, within

VERSION = 1
MAX_CELLS, MAX_DURATION, MAX_PARALLEL = 1000, 86_400, 32

_TRAFFIC = {"interval": str, "size": int, "deadline": str, "video": int}
_TOP = {"version": int, "title": str, "duration": str, "seed": int, "parallel": int, **_TRAFFIC}
_LISTS = {"carriers": list, "codes": list, "channels": list}
_CODE = {"label": str, "code": str, **_TRAFFIC}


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
    def terms(self) -> Terms:
        return Terms.choose(self.code, interval=self.interval, deadline=self.deadline)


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


def _parse(top: Table, name: str) -> Definition:
    if top.get("version", VERSION) != VERSION:
        raise ConfigError(
            f"version must be the number {VERSION}; a later one needs a later midaslink"
        )
    check(top, _TOP | _LISTS, "the file")
    codes = [{"label": each["code"], **each} for each in entries(top, "codes", "code", _CODE)]
    check_labels([each["label"] for each in codes], "codes")
    channels = read_channels(top)
    names = top.get("carriers", ["udp"])
    if not names or any(each not in CARRIERS for each in names):
        raise ConfigError(f"carriers must be a list from {', '.join(CARRIERS)}")
    if len(codes) * len(channels) * len(names) > MAX_CELLS:
        raise ConfigError(f"it has more than the limit of {MAX_CELLS:,} cells")
    cells = [_cell(top, *each) for each in product(channels, codes, dict.fromkeys(names))]
    paths = (path for cell in cells for path in cell.every_path)
    lines = {line for path in paths for line in (path.netem, path.reverse) if line is not None}
    parallel = within(top, "parallel", 4, 1, MAX_PARALLEL)
    return Definition(top.get("title", name), parallel, cells, {x: parse_netem(x) for x in lines})


def _cell(top: Table, channel: Channel, entry: Table, carrier: str) -> Cell:
    own = top | entry
    interval = within(own, "interval", "10ms", 1e-4, 60, parse_time)
    deadline = within(own, "deadline", None, 1e-3, 60, parse_time) if "deadline" in own else None
    terms = Terms.choose(entry["code"], interval=interval, deadline=deadline)
    size = within(own, "size", 600, 0, 1 << 24)
    carriers.largest_message(carrier, terms, at_least=size)
    return Cell(
        channel.label,
        entry["label"],
        carrier,
        str(terms.code),
        channel.netem,
        channel.reverse,
        terms.interval,
        size,
        terms.deadline,
        within(top, "duration", "10s", 1e-3, MAX_DURATION, parse_time),
        within(top, "seed", DEFAULT_SEED, 0, 2**63),
        within(own, "video", 0, 0, MAX_FPS) or None,
        channel.paths,
    )
