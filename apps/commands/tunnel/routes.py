"""A tunnel's routes, as users write them after --listen and --forward."""

import logging
import re
from collections.abc import Iterable

from midaslink.fec import ConfigError
from midaslink.transport.endpoint.address import is_group, parse_address, without_scheme
from midaslink.transport.endpoint.urls import whole, with_options, without_options
from midaslink.transport.tunnel.routes import (
    MAX_NAME,
    MAX_PORTS,
    MAX_PRIORITY,
    MAX_ROUTES,
    NAME,
    Route,
)

_NAMED = re.compile(r"([^=:?]*)=(.*)", re.DOTALL)
_RANGE = re.compile(r"(.*:[0-9]+)-([0-9]{1,5})")
_OPTIONS = {True: ("priority", "via", "source"), False: ("priority", "via", "ttl")}
_EXAMPLES = {
    True: "127.0.0.1:5000, rtp=:5000-5001, '239.1.1.1:5000?via=eth1' or -",
    False: "127.0.0.1:5001, rtp=[::1]:5000-5001, '239.2.2.2:5001?via=eth1&ttl=4' or -",
}

log = logging.getLogger("midaslink")


def parse_route(text: str, *, listens: bool) -> Route:
    """[NAME=]ADDRESS[-LAST][?OPTIONS], where the address may be a dash."""
    name, rest = "", text.strip()
    if named := _NAMED.fullmatch(rest):
        name, rest = named.groups()
        if not NAME.fullmatch(name):
            raise ConfigError(
                f"in {text!r}: a route's name has 1 to {MAX_NAME} letters, digits, dots or dashes, "
                "as in video=127.0.0.1:5000"
            )
    route = Route(name, listens)
    if (place := without_options(rest)) != "-":
        route = _placed(route, without_scheme(place), text)
    return with_options(route, text, _with_option)


def plan_routes(listen: Iterable[str], forward: Iterable[str]) -> list[Route]:
    routes = [*_of_a_flag(listen, listens=True), *_of_a_flag(forward, listens=False)]
    if len(routes) > MAX_ROUTES:
        raise ConfigError(
            f"{len(routes)} routes are over the limit of {MAX_ROUTES}; join neighbouring ports "
            "in a range, as in rtp=:5000-5003"
        )
    heard = {place for each in routes if each.listens for place in _groups(each)}
    for each in routes:
        if not each.listens and heard & _groups(each):
            raise ConfigError(
                f"this end would hear its own datagrams at {each.place}; forward to another "
                "group, such as 239.2.2.2:5001, or give the two different interfaces with ?via="
            )
    return routes


def _groups(route: Route) -> set[tuple[str, int, str]]:
    if not (route.address and is_group(route.address.host)):
        return set()
    host, first = route.address
    return {(host, port, route.group.via) for port in range(first, first + route.ports)}


def _of_a_flag(texts: Iterable[str], *, listens: bool) -> list[Route]:
    named: dict[str, Route] = {}
    for text in texts:
        route = parse_route(text, listens=listens)
        remedy = f"give each its own name, as in {route.flag} video=... {route.flag} audio=..."
        if route.name and route.name in named:
            raise ConfigError(f"{route.flag} has the name {route.name} twice; {remedy}")
        if route.name in named:  # as with any flag, and command lines rely on it
            log.warning("only the last %s without a name is used; %s", route.flag, remedy)
        named[route.name] = route
    routes = list(named.values())
    if len(pipes := [each for each in routes if not each.address]) > 1:
        raise ConfigError(
            f"{pipes[0].place} can serve only one route; give the others ports, as in "
            f"{pipes[0].flag} audio=127.0.0.1:5002"
        )
    if (ports := sum(each.ports for each in routes)) > MAX_PORTS:
        raise ConfigError(
            f"{routes[0].flag} has {ports} ports, over the limit of {MAX_PORTS}; use a shorter "
            "range, such as :5000-5001"
        )
    return routes


def _placed(route: Route, place: str, text: str) -> Route:
    source, _, place = place.rpartition("@")  # VLC writes udp://SOURCE@GROUP:PORT
    span = _RANGE.fullmatch(place)
    try:
        address = parse_address(span[1] if span else place)
    except ConfigError:
        raise ConfigError(
            f"{text!r} is not HOST:PORT; {route.flag} takes such as {_EXAMPLES[route.listens]}"
        ) from None
    if span and not 0 < address.port <= int(span[2]) < 1 << 16:
        raise ConfigError(f"in {text!r}: a range goes from a port up to another, as in :5000-5001")
    if not (address.host or route.listens):
        address = address._replace(host="127.0.0.1")
    route = route._replace(address=address, ports=int(span[2]) - address.port + 1 if span else 1)
    return _with_option(route, "source", source) if source else route


def _with_option(route: Route, name: str, value: str) -> Route:
    if name not in (known := _OPTIONS[route.listens]):
        raise ConfigError(
            f"{name!r} is no option of {route.flag}, which has {', '.join(known)}, "
            "as in audio=127.0.0.1:5002?priority=1"
        )
    if name == "priority":
        return route._replace(priority=whole(name, value, range(MAX_PRIORITY + 1), 1))
    host = route.address.host if route.address else ""
    return route._replace(group=route.group.with_option(name, value, host))
