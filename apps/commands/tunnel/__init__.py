"""`midaslink tunnel client` and `midaslink tunnel server`."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from contextlib import AsyncExitStack
from functools import wraps
from typing import Any

import click

from midaslink.apps import options
from midaslink.apps.output.screen import claim_stdout
from midaslink.apps.process.running import run, unless_stopped
from midaslink.apps.sessions.ends import ClientEnd, ServerEnd, stay_connected
from midaslink.apps.sessions.flags import Command, client_options, server_options, watching
from midaslink.apps.sessions.tracker import SessionTracker, Watchers
from midaslink.transport import Collector
from midaslink.transport.tunnel.opening import open_tunnel
from midaslink.transport.tunnel.routes import Route, pack_manifest
from midaslink.transport.tunnel.stdio import Pipes
from midaslink.transport.tunnel.tunnel import Tunnel

from .routes import plan_routes

log = logging.getLogger("midaslink")

_ROUTE = "[NAME=]HOST:PORT"
_EXAMPLES = """\b
Routes pair by name, each --listen with the other end's --forward:
  --listen video=:5000 --listen 'data=:5002?priority=1'
  --listen rtp=:5000-5001                    a range, port for port
  --listen '239.1.1.1:5000?via=eth1'         a group; source= for one sender's
  --forward '239.2.2.2:5001?via=eth1&ttl=4'
  --listen -   --forward -                   standard input and output
"""


@click.group("tunnel")
def command() -> None:
    """Carry existing programs' UDP datagrams across a lossy link, both ways."""


def _route_options(command: Command) -> Command:
    """Adds the two flags, and passes them on as one argument, `routes`."""

    @click.option("--listen", multiple=True, metavar=_ROUTE, help="Where local programs send.")
    @click.option("--forward", multiple=True, metavar=_ROUTE, help="Where the other end's go.")
    @wraps(command)
    def with_routes(listen: tuple[str, ...], forward: tuple[str, ...], **given: Any) -> None:
        if not (listen or forward):
            raise click.UsageError(
                "give --listen, --forward or both, as in --listen 127.0.0.1:5000 where the source "
                "is and --forward 127.0.0.1:5001 at the other end"
            )
        command(routes=plan_routes(listen, forward), **given)

    return with_routes


@command.command(short_help="Dial a tunnel server, to send or to receive.", epilog=_EXAMPLES)
@client_options
@_route_options
@watching
@options.as_json
def client(end: ClientEnd, routes: list[Route], watchers: Watchers, as_json: bool) -> None:
    """Dial the tunnel server at URL. Send it what arrives at --listen, and --forward its own."""
    end.check_size(0)
    if end.one_way and not all(route.listens for route in routes):
        raise click.UsageError("a one-way client only sends; give it --listen, and no --forward")
    tracker = SessionTracker(*["to"] if end.one_way else ["to", "from"], watchers=watchers)
    greeting = pack_manifest(routes)

    async def work(tunnel: Tunnel, stop: asyncio.Event) -> None:
        async with tracker.showing(as_json):
            await stay_connected(
                lambda: end.dial(greeting), tunnel.run, tracker, stop, persist=True
            )

    _run(routes, work, tracker, as_json, end.metrics, serving=False)


@command.command(short_help="Take tunnel clients, as sources or as viewers.", epilog=_EXAMPLES)
@server_options
@_route_options
@watching
@options.as_json
def server(end: ServerEnd, routes: list[Route], watchers: Watchers, as_json: bool) -> None:
    """Take tunnel clients at URL. --forward what they send, and feed each from --listen."""
    if end.one_way and any(route.listens for route in routes):
        raise click.UsageError("a one-way server only receives; give it --forward, and no --listen")
    tracker = SessionTracker(*["from"] if end.one_way else ["from", "to"], watchers=watchers)

    async def work(tunnel: Tunnel, stop: asyncio.Event) -> None:
        await end.serve_until(stop, tunnel.run, tracker, as_json, pack_manifest(routes))

    _run(routes, work, tracker, as_json, end.metrics, serving=True)


def _run(
    routes: list[Route],
    work: Callable[[Tunnel, asyncio.Event], Awaitable[None]],
    tracker: SessionTracker,
    as_json: bool,
    metrics: Collector | None,
    *,
    serving: bool,
) -> None:
    """Until a signal, or the end of a pipe."""
    failures: list[OSError] = []

    async def main(stop: asyncio.Event) -> None:
        def on_end(error: OSError | None) -> None:
            if not error or isinstance(error, BrokenPipeError):
                log.info("standard %s", "output has no reader left" if error else "input has ended")
            else:
                failures.append(error)
            stop.set()

        stdio = Pipes(0, lambda: claim_stdout("--forward -"), on_end)
        opening = open_tunnel(routes, serving=serving, stdio=stdio, metrics=metrics)
        async with AsyncExitStack() as stack:
            if tunnel := await unless_stopped(stack.enter_async_context(opening), stop):
                await work(tunnel, stop)

    run(main)
    tracker.summarise(as_json)
    if failures:
        raise click.ClickException(f"standard input or output failed: {failures[0].strerror}")
