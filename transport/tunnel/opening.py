"""Sets up the local side of each route."""

import asyncio
import logging
import os
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, closing
from functools import partial
from typing import NamedTuple

from midaslink.fec import ConfigError

from ..aio import multicast
from ..aio.resolving import Follower, resolve
from ..aio.waiting import UnavailableError, patiently
from ..inputs.address import Address, SocketAddress, is_group
from ..inputs.routes import Route
from ..metrics.collector import Collector, labelled, watch
from .manifest import entrances
from .pump import Pump
from .spout import Spout
from .tunnel import Tunnel

_PLAYING = "ffmpeg -re -i clip.ts -c copy -f mpegts - | midaslink tunnel ... --listen -"

log = logging.getLogger("midaslink")


class Pipes(NamedTuple):
    """For the routes without an address."""

    source: int
    open_sink: Callable[[], int]
    on_end: Callable[[OSError | None], None]
    """Called when the source has ended, or either has failed."""


@asynccontextmanager
async def open_tunnel(
    routes: Sequence[Route],
    *,
    serving: bool,
    stdio: Pipes | None = None,
    metrics: Collector | None = None,
) -> AsyncIterator[Tunnel]:
    """Waits for a name, address or interface to listen on. Raises ConfigError for a mistake."""
    async with AsyncExitStack() as stack:
        spout = None
        if stdio and any(not (each.address or each.listens) for each in routes):
            spout = Spout(stdio.open_sink(), stdio.on_end)
            stack.push_async_callback(spout.close)
        tunnel = Tunnel(routes, serving, spout)
        stack.callback(watch(metrics, labelled("local_drops", tunnel.dropped)))
        stack.callback(tunnel.entrances.close)
        for route in routes:
            if route.address and not route.listens:
                follower = Follower(route.address, partial(_aim, tunnel, route))
                await stack.enter_context(closing(follower)).settle()
        for route, doors in entrances(routes, serving):
            if route.address:
                bound = await patiently(partial(_listen, tunnel, route, doors))
                route = route._replace(address=bound)
            elif stdio:
                await stack.enter_async_context(_pumping(tunnel, stdio, doors[0]))
            log.info("listening on %s%s", route.place, f" for {route.name}" * bool(route.name))
        yield tunnel


async def _listen(tunnel: Tunnel, route: Route, doors: range) -> Address:
    assert route.address
    return tunnel.entrances.open(doors, await resolve(route.address), route.group)


def _aim(tunnel: Tunnel, route: Route, target: SocketAddress) -> None:
    if route.group.via:
        try:
            multicast.interface_number(route.group.via)
        except UnavailableError as error:
            log.warning("%s; nothing goes to %s until it is there", error, route.place)
    elif is_group(target[0]) and not multicast.has_a_route(target):
        log.warning("no route leads to %s; name an interface, as in ?via=eth1", route.place)
    tunnel.aim(route, target)


@asynccontextmanager
async def _pumping(tunnel: Tunnel, stdio: Pipes, door: int) -> AsyncIterator[None]:
    if os.isatty(stdio.source):
        raise ConfigError(f"standard input is a terminal; pipe a stream in, as in {_PLAYING}")
    if os.path.isfile(stdio.source):
        log.warning(
            "a file is sent as fast as the link seems to take it; to play it, use %s", _PLAYING
        )

    async def pump() -> None:
        try:
            await Pump(tunnel, door).run(stdio.source)
        except OSError as error:
            stdio.on_end(error)
        else:
            stdio.on_end(None)

    task = asyncio.create_task(pump())
    try:
        yield
    finally:
        task.cancel()
        await asyncio.wait([task])
