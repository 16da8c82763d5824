"""Hosts to the addresses that sockets want, once or for as long as they are used."""

import asyncio
import logging
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from math import inf
from time import monotonic

from midaslink.fec import ConfigError
from midaslink.fec.units import format_time

from ..inputs.address import Address, Path, SocketAddress, as_address
from .lookups import Lookup, addresses_of, check_name, look_up
from .once import Once
from .waiting import MAX_COMPLAINTS, UnavailableError

TIMEOUT = 30.0
"""Seconds that a lookup may take. glibc has tried three name servers twice by then."""

PROMPT = 0.25
"""Seconds for which a name is waited for, if there is other work to get on with."""

ASK_EVERY = 1.0
"""Seconds between lookups of a name that may have moved. The resolver tells no time to live."""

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


async def resolve_peer(address: Address) -> SocketAddress:
    return await resolve(peer_name(address).address)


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
        self._complaints, self._answered = Once(MAX_COMPLAINTS), asyncio.Event()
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
                log.info("%s is now at %s", name.address, Path(name.found[0]).address)
            self._current = name.found[0]
            self._on_move(self._current)
