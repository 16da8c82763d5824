"""The paths of a bonded session, as users write them."""

from collections.abc import Iterable
from math import inf
from typing import NamedTuple

from midaslink.fec import ConfigError
from midaslink.fec.units import parse_rate

from .address import Url, as_address, parse_url
from .groups import GroupOptions
from .query import checked_via, whole, with_options, without_options

MAX_PATHS = 8
MIN_RATE = 16_000
"""Of any cap, in bits a second."""

_EXAMPLE = "udp://example.org:9000?via=wwan1&max_rate=2mbit&backup&source_port=4000"
_YES, _NO = ("", "1", "true", "yes"), ("0", "false", "no")


class PathSpec(NamedTuple):
    url: Url
    via: str | None = None
    """An interface, a pattern of interfaces, or a local address. None leaves it to the system."""
    backup: bool = False
    max_rate: float = inf
    source_port: int = 0
    """Zero leaves it to the system."""
    ttl: int | None = None
    """For a multicast group."""

    @property
    def is_plain(self) -> bool:
        return not (self.via or self.backup or self.max_rate < inf)

    @property
    def is_pattern(self) -> bool:
        via = self.via or ""
        return any(sign in via for sign in "*?[") and not as_address(via)


def check_cap(rate: float) -> None:
    if not MIN_RATE <= rate < inf:
        raise ConfigError(f"a rate cap must be finite, and at least {MIN_RATE:,} bit/s")


def parse_path(text: str) -> PathSpec:
    """A URL, with any options after a question mark."""
    return with_options(PathSpec(parse_url(without_options(text))), text, _with_option)


def plan_paths(
    url: str,
    via: Iterable[str] | str = (),
    paths: Iterable[str] | str = (),
    source_port: int | None = None,
) -> list[PathSpec]:
    """A path to `url` through each `via`, or else just one; and then the further `paths`."""
    main, vias = parse_path(url), [checked_via(each) for each in _listed("via", via)]
    if vias and main.via:
        raise ConfigError(f"{url!r} has a via of its own; name the interfaces in one place")
    specs = [main._replace(via=each) for each in vias] or [main]
    specs += map(parse_path, _listed("paths", paths))
    if source_port is not None:
        port = _checked_port(source_port)
        specs = [each._replace(source_port=each.source_port or port) for each in specs]
    if len(specs) > MAX_PATHS:
        raise ConfigError(
            f"{len(specs)} paths are over the limit of {MAX_PATHS} a session; leave out the worst"
        )
    for place, spec in enumerate(specs):
        if spec.url.carrier != main.url.carrier:
            raise ConfigError(
                f"{spec.url} cannot be a path of a session with {main.url}; "
                f"all paths lead to one server, so all are {main.url.carrier}://"
            )
        if spec[:2] in (each[:2] for each in specs[:place]):
            through = f" via {spec.via}" if spec.via else ""
            raise ConfigError(
                f"the path to {spec.url}{through} is given twice; give each path its own via"
            )
    return specs


def _listed(name: str, values: Iterable[str] | str | None) -> list[str]:
    if values is None or isinstance(values, str):
        return [] if values is None else [values]
    if not isinstance(values, Iterable) or isinstance(values, bytes):
        raise ConfigError(f"{name} must be a list of strings, not {values!r}")
    return list(values)


def _checked_port(port: object) -> int:
    return whole("source_port", port, range(1, 1 << 16), 4000)


def _with_option(spec: PathSpec, name: str, value: str) -> PathSpec:
    if name == "via":
        return spec._replace(via=checked_via(value))
    if name == "backup":
        if value.lower() not in _YES + _NO:
            raise ConfigError(f"backup needs no value, and {value!r} is neither yes nor no")
        return spec._replace(backup=value.lower() in _YES)
    if name == "max_rate":
        check_cap(rate := parse_rate(value))
        return spec._replace(max_rate=rate)
    if name == "source_port":
        return spec._replace(source_port=_checked_port(value))
    if name == "ttl":
        return spec._replace(ttl=GroupOptions().with_option(name, value, spec.url.address.host).ttl)
    raise ConfigError(f"{name!r} is no option of a path; they are as in {_EXAMPLE}")
