"""A tunnel's routes, and which of the two ends' belong together. Both come to the same result.

Each end greets the other with its *manifest*: its routes, without their addresses. The ports on
which the two ends listen are then numbered alike at both, and each such number is an *ingress*.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from struct import Struct
from typing import NamedTuple

from ..connection.wire.messages import MAIN, Channel
from ..endpoint.address import Address
from ..endpoint.urls import GroupOptions

MAX_ROUTES, MAX_PORTS = 16, 64
"""Of one end: its --listen and --forward together, and the ports of each of the two."""

MAX_NAME, MAX_PRIORITY = 16, 9

NAME = re.compile(rf"[\w.-]{{1,{MAX_NAME}}}", re.ASCII)

INGRESSES = range(2 * MAX_PORTS)
"""The client's come first."""

_MARK = b"T\1"
_ENTRY = Struct(">?BBB")  # whether it listens, its ports, its priority, the length of its name


class Route(NamedTuple):
    """One end of one. It pairs with the other end's of the same name that does the opposite."""

    name: str
    listens: bool
    address: Address | None = None
    """With the first of its ports. None is standard input or output."""
    ports: int = 1
    priority: int = 0
    group: GroupOptions = GroupOptions()

    @property
    def flag(self) -> str:
        return "--listen" if self.listens else "--forward"

    @property
    def place(self) -> str:
        if not self.address:
            return "standard input" if self.listens else "standard output"
        last = self.address.port + self.ports - 1
        return f"{self.address}-{last}" if self.ports > 1 else str(self.address)


class Egress(NamedTuple):
    """Where the datagrams of one of the peer's ingresses come out."""

    route: Route
    offset: int
    """Which port of its range."""
    channel: Channel
    """For replies."""


@dataclass
class Pairing:
    channels: dict[int, Channel] = field(default_factory=dict)
    """For each ingress of this end that the peer forwards."""
    egresses: dict[int, Egress] = field(default_factory=dict)
    """For each ingress of the peer that this end forwards."""
    problems: list[str] = field(default_factory=list)
    """Each goes on from the name of the peer."""


def pack_manifest(routes: Sequence[Route]) -> bytes:
    entries = (
        _ENTRY.pack(each.listens, each.ports, each.priority, len(each.name)) + each.name.encode()
        for each in routes
    )
    return _MARK + bytes([len(routes)]) + b"".join(entries)


def read_manifest(greeting: bytes) -> list[Route] | None:
    """None if it is not one. Bytes after the routes are for later versions."""
    if not greeting.startswith(_MARK) or len(greeting) == len(_MARK):
        return None
    routes, count, rest = [], greeting[len(_MARK)], greeting[len(_MARK) + 1 :]
    for _ in range(count):
        if len(rest) < _ENTRY.size:
            return None
        listens, ports, priority, length = _ENTRY.unpack_from(rest)
        name, rest = rest[_ENTRY.size :][:length].decode("latin-1"), rest[_ENTRY.size + length :]
        if len(name) < length or (name and not NAME.fullmatch(name)) or priority > MAX_PRIORITY:
            return None
        routes.append(Route(name, listens, ports=ports, priority=priority))
    too_many = count > MAX_ROUTES or sum(each.ports * each.listens for each in routes) > MAX_PORTS
    return None if too_many else routes


def ingresses_of(routes: Sequence[Route], serving: bool) -> Iterator[tuple[Route, range]]:
    """An end's routes that listen, each with its ingresses."""
    first = MAX_PORTS if serving else 0
    for route in routes:
        if route.listens:
            yield route, range(first, first + route.ports)
            first += route.ports


def pair(ours: Sequence[Route], theirs: Sequence[Route], serving: bool) -> Pairing:
    """Each route has a channel of its own, at the higher of its two priorities."""
    pairing = Pairing(problems=list(_problems(ours, theirs)))

    def channel(route: Route, partner: Route) -> Channel:
        return Channel(ours.index(route), max(route.priority, partner.priority))

    for route, ingresses in ingresses_of(ours, serving):
        if partner := _partner(route, theirs):
            pairing.channels |= dict.fromkeys(ingresses[: partner.ports], channel(route, partner))
    for partner, ingresses in ingresses_of(theirs, not serving):
        if own := _partner(partner, ours):
            for offset, ingress in enumerate(ingresses[: own.ports]):
                pairing.egresses[ingress] = Egress(own, offset, channel(own, partner))
    return pairing


def pair_with_first_release(ours: Sequence[Route], serving: bool) -> Pairing:
    """Such a peer has one route without a name, from client to server, and one channel.

    Its client fills the whole tag as it likes, and its server sends back whatever tag it got.
    """
    pairing = pair(ours, [Route("", listens=serving)], serving)
    pairing.channels = dict.fromkeys(pairing.channels, MAIN)
    if only := pairing.egresses.get(0):
        pairing.egresses = dict.fromkeys(INGRESSES, only._replace(channel=MAIN))
    if pairing.problems:
        pairing.problems = [
            "is too old for routes, or is no tunnel; only a client's --listen and a server's "
            "--forward, both without a name and with one port, work with it"
        ]
    return pairing


def mirrored(routes: Sequence[Route]) -> list[Route]:
    """What a peer that cannot answer is taken to have."""
    return [route._replace(listens=not route.listens) for route in routes]


def _partner(route: Route, others: Sequence[Route]) -> Route | None:
    wanted = route.name, not route.listens
    return next((each for each in others if (each.name, each.listens) == wanted), None)


def _problems(ours: Sequence[Route], theirs: Sequence[Route]) -> Iterator[str]:
    for route in ours:
        if not (partner := _partner(route, theirs)):
            yield f"has no {_counterpart(route)}, so this end's {route.flag} for it is idle"
        elif partner.ports != route.ports:
            yield (
                f"has {partner.ports} ports and this end {route.ports} for "
                f"{route.name or 'the route without a name'}; the rest of the longer range is idle"
            )
    for route in theirs:
        if not _partner(route, ours):
            yield f"has a {route.flag} that is idle, since this end has no {_counterpart(route)}"


def _counterpart(route: Route) -> str:
    [other] = mirrored([route])
    return f"{other.flag} {route.name}=HOST:PORT" if route.name else f"{other.flag} without a name"
