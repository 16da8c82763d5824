"""A client's paths. It follows interfaces, and the servers' names."""

import asyncio
import errno
import logging
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from difflib import get_close_matches
from time import monotonic
from typing import NamedTuple, Protocol

from midaslink.fec import ConfigError

from ..bonding.client import PathPlan
from ..inputs.address import Address, Path, SocketAddress, as_address, is_group
from ..inputs.paths import MAX_PATHS, PathSpec
from ..session.carrier import Connection
from ..session.errors import ConnectError
from . import multicast, sockets
from .interfaces import Exit, Interface, exits, interfaces
from .once import Once
from .port import Port
from .resolving import Name
from .uplink import Uplink
from .waiting import MAX_COMPLAINTS, UnavailableError

LOOK_EVERY = 0.5
"""Seconds between looks at the interfaces."""

LONGEST_WAIT = 0.02
"""Seconds for which a sender waits for a crowded socket, while there are others."""

log = logging.getLogger("midaslink")


class Bond(Connection, Protocol):
    """A client's connection, which is told of the paths that it has."""

    @property
    def numbers(self) -> list[int]: ...

    @property
    def is_full(self) -> bool: ...

    @property
    def follows_interfaces(self) -> bool: ...

    def add(self, plan: PathPlan, now: float) -> Path: ...

    def remove(self, number: int, now: float) -> None: ...

    def readdress(self, number: int, remotes: Sequence[SocketAddress], now: float) -> None: ...

    def is_in_doubt(self, number: int, now: float) -> bool: ...

    def receive(self, packets: list[bytes], path: Path, now: float) -> None: ...


class Target(NamedTuple):
    spec: PathSpec
    name: Name


_Way = tuple[Target, Exit]


def check_via(spec: PathSpec, name: Name) -> None:
    """Raises ConfigError for a via that cannot lead there."""
    address = as_address(spec.via or "")
    if spec.via and not address and not sockets.CAN_BIND_TO_DEVICE:
        raise ConfigError(f"only Linux can send via {spec.via}; give its local address")
    if not name.found:
        return
    if not spec.via and is_group(name.found[0][0]) and not multicast.has_a_route(name.found[0]):
        raise UnavailableError(f"no route leads to {spec.url}; name an interface, as in ?via=eth1")
    if address and all((":" in address) != (":" in each[0]) for each in name.found):
        error = ConfigError if name.is_literal else UnavailableError
        raise error(f"{spec.url} cannot be reached via {address}, of the other IP version")


class Uplinks:
    """To a driver it is one port. One socket that is stuck does not hold up the others."""

    clogged = False  # no other session shares them

    def __init__(self, bond: Bond, targets: list[Target], dscp: int | None = None) -> None:
        self._bond, self._targets, self._dscp = bond, targets, dscp
        self.missing = 0
        """How many of the paths that the user named cannot even be tried. Any thread may ask."""
        self._has_via = any(target.spec.via for target in targets)
        self._numbers: dict[_Way, int] = {}
        self._uplinks: dict[int, Uplink] = {}
        self._last_used: Port | None = None
        self._dropped: Counter[str] = Counter()  # at sockets that are closed
        self._complaints = Once(MAX_COMPLAINTS)
        self._timer: asyncio.TimerHandle | None = None
        self._flush: Callable[[], None] = lambda: None

    @property
    def crowded(self) -> bool:
        return bool(self._last_used and self._last_used.crowded)

    @property
    def full(self) -> bool:
        for uplink in self._uplinks.values():
            if not (uplink.port and uplink.port.full):
                return False
        return bool(self._uplinks)

    async def wait_for_room(self) -> None:
        if self._last_used:
            with suppress(TimeoutError):
                async with asyncio.timeout(LONGEST_WAIT if len(self._uplinks) > 1 else None):
                    await self._last_used.wait_for_room()

    def dropped(self) -> Counter[str]:
        """Any thread may ask."""
        return sum((each.dropped() for each in list(self._uplinks.values())), +self._dropped)

    def send(self, packets: list[bytes], path: Path) -> None:
        if uplink := self._uplinks.get(path.number):
            uplink.send(packets, path)
            self._last_used = uplink.port

    def start(self, flush: Callable[[], None]) -> None:
        """`flush` is called after anything has happened. Raises ConnectError."""
        self._flush = flush
        problems = self._follow()
        if not self._uplinks and not self._has_via:
            raise ConnectError("; ".join(problems))
        self._complain(problems)
        for _, name in self._targets:
            name.on_answer = self._review
        if self._has_via or problems or not all(name.is_fixed for _, name in self._targets):
            self._look_later()

    def close_unused(self) -> None:
        """Those that a server has left out, since it cannot bond."""
        for way, number in list(self._numbers.items()):
            if number not in self._bond.numbers:
                self._close(way)

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        self.missing = 0
        for way in list(self._numbers):
            self._close(way)
        self._flush = lambda: None  # lets go of its owner
        for _, name in self._targets:
            name.on_answer = self._flush

    def _look_later(self) -> None:
        self._timer = asyncio.get_running_loop().call_later(LOOK_EVERY, self._look)

    def _look(self) -> None:
        self._look_later()
        self.close_unused()
        for target in self._targets:
            numbers = [number for way, number in self._numbers.items() if way[0] is target]
            if any(self._bond.is_in_doubt(number, monotonic()) for number in numbers) or (
                not numbers and self._bond.follows_interfaces
            ):
                target.name.ask()
        self._review()

    def _review(self) -> None:
        self.close_unused()
        self._complain(self._follow())
        self._flush()

    def _follow(self) -> list[str]:
        """Make the paths match the interfaces and the names. Returns what stands in the way."""
        present = interfaces() if self._has_via else []
        wanted, problems = _wanted(self._targets, present)
        if not self._bond.follows_interfaces:
            wanted, problems = {way: wanted[way] for way in wanted.keys() & self._numbers}, []
        else:
            for way in self._numbers.keys() - wanted:
                if not self._still_answers(way, present):
                    log.info("path %s is gone", _name(way))
                    self._bond.remove(self._numbers[way], monotonic())
                    self._close(way)
        for way, remotes in wanted.items():
            if way not in self._numbers and self._bond.is_full:
                problems.append(
                    f"{_name(way)} is not used: a session has at most {MAX_PATHS} paths"
                )
                continue
            try:
                self._point(way, remotes if any(way[1]) else _routed(remotes))
            except OSError as error:
                problems.append(_describe(error, way))
        self.missing = len(problems)
        return problems

    def _still_answers(self, way: _Way, present: list[Interface]) -> bool:
        """At an address that the name may have lost."""
        ((spec, _), way_out), number = way, self._numbers[way]
        remote = self._uplinks[number].remote
        if not remote or self._bond.is_in_doubt(number, monotonic()):
            return False
        return not spec.via or way_out in exits(spec.via, _with_zone(remote), present)

    def _point(self, way: _Way, remotes: list[SocketAddress]) -> None:
        """Open the path if it is new, and tell it where the server is."""
        (spec, _), way_out = way
        if way in self._numbers:
            uplink = self._uplinks[self._numbers[way]]
            self._bond.readdress(uplink.number, uplink.reach(remotes), monotonic())
            return
        uplink, device = Uplink(spec, way_out, self._dscp, self._receive), way_out.device
        remotes, was_open = uplink.reach(remotes), self._bond.stream
        advice = (
            f", and that {device} has a default route and no strict rp_filter" if device else ""
        )
        plan = PathPlan(_name(way), remotes[0], spec.backup, spec.max_rate, advice)
        uplink.number = self._numbers[way] = self._bond.add(plan, monotonic()).number
        self._uplinks[uplink.number] = uplink
        self._bond.readdress(uplink.number, remotes, monotonic())
        if was_open:
            log.info("path %s has appeared", plan.name)

    def _close(self, way: _Way) -> None:
        number = self._numbers.pop(way)
        self._uplinks[number].close()
        uplink = self._uplinks.pop(number)
        self._dropped = self._dropped + uplink.dropped()

    def _receive(self, packets: list[bytes], path: Path) -> None:
        self._bond.receive(packets, path, monotonic())
        self._flush()

    def _complain(self, problems: list[str]) -> None:
        for problem in problems:
            self._complaints.warn(problem)


def _wanted(
    targets: list[Target], present: list[Interface]
) -> tuple[dict[_Way, list[SocketAddress]], list[str]]:
    """With the addresses that each way reaches.

    An interface that is named for a server is not also taken by a pattern.
    """
    wanted: dict[_Way, list[SocketAddress]] = {}
    taken, problems = set(), []
    for target in sorted(targets, key=lambda each: each.spec.is_pattern):
        via, name = target.spec.via, target.name
        reached: dict[Exit, list[SocketAddress]] = {}
        for remote in name.found:
            for way_out in exits(via, _with_zone(remote), present) if via else [Exit()]:
                reached.setdefault(way_out, []).append(remote)
        for way_out, remotes in reached.items():
            if (same := (frozenset(remotes), way_out)) not in taken:
                taken.add(same)
                wanted[target, way_out] = remotes
        if not name.found:
            cause = name.failure or f"{name.address.host!r} has not resolved yet"
            problems.append(f"{cause}; going on without that path meanwhile")
        elif via and not reached:
            problems.append(f"{_why_absent(via, present)}; waiting for it")
    return wanted, problems


def _with_zone(remote: SocketAddress) -> str:
    return Address.of(remote).host


def _routed(remotes: list[SocketAddress]) -> list[SocketAddress]:
    """Without those that this machine has no route to, unless that is all of them."""
    return (len(remotes) > 1 and list(filter(multicast.has_a_route, remotes))) or remotes


def _why_absent(via: str, present: list[Interface]) -> str:
    names = [each.name for each in present]
    if as_address(via):
        return f"this machine does not have the address {via}"
    if via in names:
        return f"{via} has no address from which to reach the server"
    similar = "".join(f" (but there is {each})" for each in get_close_matches(via, names, 1))
    return f"no interface that could reach the server is named {via}{similar}"


def _name(way: _Way) -> str:
    (spec, _), way_out = way
    return way_out.address or way_out.device or str(spec.url.address)


def _describe(error: OSError, way: _Way) -> str:
    target, way_out = way
    through = f" via {_name(way)}" if any(way_out) else ""
    if error.errno in (errno.EADDRINUSE, errno.EACCES) and target.spec.source_port:
        return (
            f"cannot send from port {target.spec.source_port}{through}: {error.strerror}; choose "
            "another, and give paths that share an interface a ?source_port= each"
        )
    remedy = "; before Linux 5.7 that needs CAP_NET_RAW" * (error.errno == errno.EPERM)
    return f"cannot reach {target.name.address}{through}: {error.strerror}{remedy}"
