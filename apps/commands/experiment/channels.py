"""The channels of an experiment file. Each is one path, or several that are bonded."""

from dataclasses import dataclass
from typing import NamedTuple

from midaslink.fec import ConfigError
from midaslink.fec.units import parse_rate
from midaslink.transport.inputs.paths import MAX_PATHS, MIN_RATE

from .tables import Table, check_labels, entries

_LINES: dict[str, type] = {"label": str, "netem": str, "reverse": str}
_CHANNEL = _LINES | {"paths": list}
_PATH = _LINES | {"backup": bool, "max_rate": str}


@dataclass(frozen=True)
class PathSetting:
    """Its fields are stored with the path's figures."""

    label: str
    netem: str
    reverse: str | None = None
    backup: bool = False
    max_rate: float | None = None


class Channel(NamedTuple):
    """It has either lines of its own or paths."""

    label: str
    netem: str | None
    reverse: str | None
    paths: tuple[PathSetting, ...]


def read_channels(top: Table) -> list[Channel]:
    channels = [*map(_channel, entries(top, "channels", "netem", _CHANNEL, instead="paths"))]
    check_labels([channel.label for channel in channels], "channels")
    return channels


def _channel(table: Table) -> Channel:
    if "paths" not in table:
        return Channel(_label(table), table["netem"], table.get("reverse"), ())
    if own := sorted(table.keys() & {"netem", "reverse"}):
        raise ConfigError(f"a channel with paths has no {own[0]} of its own; give it to a path")
    paths = tuple(map(_path, entries(table, "paths", "netem", _PATH)))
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
