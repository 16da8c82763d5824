"""The options of a client's paths and of multicast groups, as users write them in a URL."""

from collections.abc import Callable, Iterable
from ipaddress import ip_address
from math import inf
from typing import NamedTuple, TypeVar
from urllib.parse import unquote

from midaslink.fec import ConfigError
from midaslink.fec.units import parse_rate

from ..connection.parameters import MAX_PATHS, check_cap
from ..endpoint.address import Url, as_address, is_group, parse_url

_PATH_EXAMPLE = "udp://example.org:9000?via=wwan1&max_rate=2mbit&backup&source_port=4000"
_GROUP_EXAMPLE = "udp://239.1.1.1:9000?via=eth1&source=192.0.2.7"
_YES, _NO = ("", "1", "true", "yes"), ("0", "false", "no")
_T = TypeVar("_T")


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


class GroupOptions(NamedTuple):
    """What is empty is left to the system."""

    via: str = ""
    """An interface, or an address of one."""
    source: str = ""
    """The only sender to hear."""
    ttl: int | None = None

    def with_option(self, name: str, value: str, group: str) -> "GroupOptions":
        """`name` is one of the fields, and `group` is the host that it was given with."""
        if not is_group(group):
            raise ConfigError(
                f"{name} goes with the address of a multicast group, as in 239.1.1.1:5000?{name}="
                + {"via": "eth1", "source": "192.0.2.7", "ttl": "4"}[name]
            )
        if name == "via":
            return self._replace(via=checked_via(value))
        if name == "ttl":
            return self._replace(ttl=whole(name, value, range(256), 4))
        return self._replace(source=_checked_source(value, group))


def parse_listening_url(text: str) -> tuple[Url, GroupOptions]:
    def apply(options: GroupOptions, name: str, value: str) -> GroupOptions:
        if name not in ("via", "source"):
            raise ConfigError(
                f"{name!r} is no option of a listener; a group has as in {_GROUP_EXAMPLE}"
            )
        return options.with_option(name, value, url.address.host)

    url = parse_url(without_options(text))
    return url, with_options(GroupOptions(), text, apply)


def _checked_source(text: str, group: str) -> str:
    source = as_address(text)
    if not source or is_group(source) or ip_address(source).version != ip_address(group).version:
        example = "2001:db8::7" if ":" in group else "192.0.2.7"
        raise ConfigError(f"source is one sender's address, such as {example}, and not {text!r}")
    return source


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
    raise ConfigError(f"{name!r} is no option of a path; they are as in {_PATH_EXAMPLE}")


def without_options(text: str) -> str:
    """What is no text stays as it is, for the error that it will draw."""
    return text.partition("?")[0] if isinstance(text, str) else text


def with_options(start: _T, text: str, apply: Callable[[_T, str, str], _T]) -> _T:
    """`apply` is given each name and value in turn. Its errors come to quote the whole `text`."""
    seen = set()
    for option in filter(None, str(text).strip().partition("?")[2].split("&")):
        name, _, value = option.partition("=")
        if name in seen:
            raise ConfigError(f"{text!r} gives {name} twice; an address has one of each option")
        seen.add(name)
        try:
            start = apply(start, name, _unescaped(value))
        except ConfigError as error:
            raise ConfigError(f"in {text!r}: {error}") from None
    return start


def _unescaped(value: str) -> str:
    """The percent sign in fe80::1%12 is no escape."""
    return value if as_address(value) else unquote(value)


def whole(name: str, value: object, allowed: range, example: int) -> int:
    text = str(value)
    if not (text.isascii() and text.isdigit() and len(text) < 10 and int(text) in allowed):
        raise ConfigError(
            f"{name} is a number from {allowed[0]} to {allowed[-1]}, as in {name}={example}, "
            f"and not {value!r}"
        )
    return int(text)


def checked_via(via: object) -> str:
    name = via.strip() if isinstance(via, str) else ""
    if not name or not name.isprintable() or any(sign in name for sign in " ,/&="):
        raise ConfigError(
            f"{via!r} is not one interface, pattern or local address, such as wwan0, 'wwan*' or "
            "192.168.8.100; give via once for each"
        )
    return name
