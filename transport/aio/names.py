"""Hosts to the addresses that sockets want, once or for as long as they are used.

The system's resolver is asked on threads that hold up neither the loop nor the program's exit. The
loops' own `getaddrinfo` will not do: its threads are few and are waited for, and uvloop's drops the
scope of a link-local address.
"""

import asyncio
import logging
import socket
from collections.abc import Callable, Collection
from concurrent.futures import Future
from contextlib import suppress
from functools import partial
from itertools import chain, zip_longest
from math import inf
from threading import Lock, Thread
from time import monotonic

from midaslink.fec import ConfigError
from midaslink.fec.units import format_time

from ..endpoint.address import Address, Peer, SocketAddress, as_address
from .sockets.interfaces import UnavailableError
from .waiting import Once

TIMEOUT = 30.0
"""Seconds that a lookup may take. glibc has tried three name servers twice by then."""

PROMPT = 0.25
"""Seconds for which a name is waited for, if there is other work to get on with."""

ASK_EVERY = 1.0
"""Seconds between lookups of a name that may have moved. The resolver tells no time to live."""

MAX_ADDRESSES = 16
"""Of one name. The rest are left out."""

STUCK, MAX_PENDING = 2.0, 16
"""After so many seconds another lookup of a name may start beside the last, up to so many. One that
began in an outage can take half a minute to fail."""

Lookup = Future[list[SocketAddress]]

_lock = Lock()
_pending: dict[Address, list[tuple[float, Lookup]]] = {}

log = logging.getLogger("midaslink")


class Name:
    """What a host is known to stand for. A lookup that fails leaves the last answer standing."""

    def __init__(self, address: Address) -> None:
        """Raises ConfigError if it is malformed."""
        self.address = address
        self.is_literal = not address.host or bool(as_address(address.host))
        self.is_fixed = self.is_literal and "%" not in address.host  # interfaces come and go
        self.found: list[SocketAddress] = []
        self.failure: BaseException | None = None
        """Of the latest lookup."""
        self.on_answer: Callable[[], None] = lambda: None
        self._lookup: Lookup | None = None
        self._asked_at = self._answers_from = -inf
        if not self.is_literal:
            check_name(address.host)

    def ask(self) -> None:
        """Look it up again, unless that was just done. It never blocks."""
        if (now := monotonic()) < self._asked_at + ASK_EVERY:
            return
        self._asked_at = now
        if self.is_literal:
            try:
                self.found, self.failure = addresses_of(self.address), None
            except UnavailableError as error:
                self.failure = error
        elif (lookup := look_up(self.address)) is not self._lookup:
            self._lookup = lookup
            lookup.add_done_callback(partial(self._hand_over, asyncio.get_running_loop(), now))

    def _hand_over(self, loop: asyncio.AbstractEventLoop, asked_at: float, lookup: Lookup) -> None:
        with suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(self._take, asked_at, lookup)

    def _take(self, asked_at: float, lookup: Lookup) -> None:
        if asked_at > self._answers_from:  # or a later one has overtaken it
            self._answers_from, self.failure = asked_at, lookup.exception()
            if not self.failure:
                self.found = lookup.result()
            self.on_answer()


def peer_name(address: Address) -> Name:
    if address.host in ("", "0.0.0.0", "::") or not address.port:
        raise ConfigError(f"cannot send to {address}; name a host and a port, as in 127.0.0.1:9000")
    return Name(address)


async def resolve_any(names: Collection[Name], timeout: float) -> None:
    """Wait until one is known, and briefly for the rest. Raises UnavailableError if none is."""
    answered, start = asyncio.Event(), monotonic()
    for name in names:
        name.on_answer = answered.set
        name.ask()
    while pending := [name for name in names if not (name.found or name.failure)]:
        left = start + (PROMPT if any(name.found for name in names) else timeout) - monotonic()
        if left <= 0:
            break
        answered.clear()
        with suppress(TimeoutError):
            await asyncio.wait_for(answered.wait(), min(left, ASK_EVERY))
        for name in names if not answered.is_set() else ():
            name.ask()
    if not any(name.found for name in names):
        raise next(filter(None, (name.failure for name in names)), None) or UnavailableError(
            f"cannot resolve {pending[0].address.host!r} (no answer in {format_time(timeout)}); "
            "check this machine's name servers, or give an IP address"
        )


async def resolve(address: Address) -> SocketAddress:
    """The first IPv4 address of a host or, if it has none, its first IPv6 address."""
    await resolve_any([name := Name(address)], TIMEOUT)
    return name.found[0]


class Follower:
    """Keeps track of where to send, when there is no answer by which to tell a good address.

    It keeps to one for as long as the name has it.
    """

    def __init__(
        self,
        address: Address,
        on_move: Callable[[SocketAddress], None],
        current: SocketAddress | None = None,
    ) -> None:
        """`on_move` also hears of the first address, unless that is given as `current`."""
        self._name, self._on_move, self._current = peer_name(address), on_move, current
        self._name.on_answer = self._review
        self._complaints, self._answered = Once(), asyncio.Event()
        self._timer: asyncio.TimerHandle | None = None
        self._look()

    async def settle(self) -> None:
        """Wait briefly for the first answer, and say so if there is none."""
        with suppress(TimeoutError):
            await asyncio.wait_for(self._answered.wait(), PROMPT)
        if not self._answered.is_set():
            self._complaints.warn(f"nothing goes to {self._name.address} until it resolves")

    def close(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._name.on_answer = lambda: None

    def _look(self) -> None:
        if not self._name.is_fixed:
            self._timer = asyncio.get_running_loop().call_later(2 * ASK_EVERY, self._look)
        self._name.ask()
        if self._name.is_literal:
            self._review()

    def _review(self) -> None:
        name = self._name
        self._answered.set()
        if name.failure:
            self._complaints.warn(f"{name.failure}; still trying")
        elif self._current not in name.found:
            if self._current or self._complaints:
                log.info("%s is now at %s", name.address, Peer(name.found[0]).address)
            self._current = name.found[0]
            self._on_move(self._current)


def look_up(address: Address) -> Lookup:
    """Starts `addresses_of`, or shares one that is under way."""
    with _lock:
        pending, now = _pending.setdefault(address, []), monotonic()
        if not pending or (now > pending[-1][0] + STUCK and len(pending) < MAX_PENDING):
            entry = now, Lookup()
            Thread(target=_answer, args=(address, entry), name="lookup", daemon=True).start()
            pending.append(entry)
        return pending[-1][1]


def addresses_of(address: Address) -> list[SocketAddress]:
    """IPv4 first, and then the two versions in turn. It blocks, unless the host is an address.

    Raises UnavailableError, or ConfigError for what can never be a name.
    """
    host, port = address
    if not host:
        return [("::" if socket.has_dualstack_ipv6() else "0.0.0.0", port)]
    if ":" in host:
        host, _, zone = host.partition("%")
        packed = socket.inet_pton(socket.AF_INET6, host)  # to spell it as a packet's sender is
        return [(socket.inet_ntop(socket.AF_INET6, packed), port, 0, _scope(zone, address))]
    if as_address(host):
        return [(host, port)]
    check_name(host)
    try:
        entries = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
    except OSError as error:
        raise UnavailableError(
            f"cannot resolve {host!r} ({error.strerror}); check the name, or give an IP address"
        ) from None
    found: list[SocketAddress] = list(dict.fromkeys(entry[4] for entry in entries))
    versions = ([each for each in found if (":" in each[0]) == v6] for v6 in (False, True))
    return list(filter(None, chain(*zip_longest(*versions))))[:MAX_ADDRESSES]


def check_name(host: str) -> None:
    """Raises ConfigError for what no resolver will ever know, such as a..b or 10.0.0.256."""
    with suppress(UnicodeError, OSError):
        host.encode("idna")
        if host.replace(".", "").isdigit() or host == ".":
            socket.inet_aton(host)  # which also takes 127.1
        return
    raise ConfigError(
        f"cannot resolve {host!r} (not a valid name); give a known name or an IP address"
    )


def _scope(zone: str, address: Address) -> int:
    if not zone:
        return 0
    with suppress(OSError, ValueError):
        return socket.if_nametoindex(zone)
    present = dict(socket.if_nameindex())
    if zone.isdecimal() and int(zone) in present:
        return int(zone)
    raise UnavailableError(
        f"this machine has no interface {zone} for {address}; after the % give one of "
        + ", ".join(present.values())
    )


def _answer(address: Address, entry: tuple[float, Lookup]) -> None:
    try:
        try:
            found = addresses_of(address)
        finally:
            with _lock:
                _pending[address].remove(entry)
                if not _pending[address]:
                    del _pending[address]
    except Exception as error:
        entry[1].set_exception(error)
    else:
        entry[1].set_result(found)
