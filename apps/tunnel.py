"""`midaslink tunnel client` and `midaslink tunnel server`."""

import asyncio
import logging
from contextlib import closing

import click

from midaslink.transport import Session
from midaslink.transport.aio.resolving import resolve, resolve_peer
from midaslink.transport.inputs.address import parse_address
from midaslink.transport.tunnel.ends import Entrance, run_exit

from .common import options
from .common.board import Board
from .common.dialling import stay_connected
from .common.ends import ClientEnd, ServerEnd, client_options, server_options
from .common.running import run

log = logging.getLogger("midaslink")


@click.group("tunnel")
def command() -> None:
    """Carry an existing program's UDP datagrams across a lossy link, both ways."""


@command.command(short_help="Send local programs' datagrams to a tunnel server.")
@client_options
@click.option("--listen", required=True, metavar="HOST:PORT", help="Where local programs send.")
@options.as_json
def client(end: ClientEnd, listen: str, as_json: bool) -> None:
    """Send what arrives at --listen to the tunnel server at URL."""
    end.check_size(0)
    board = Board("to", "from")

    async def main(stop: asyncio.Event) -> None:
        with closing(Entrance(await resolve(parse_address(listen)))) as entrance:
            log.info("listening on %s", entrance.address)
            async with board.showing(as_json):
                await stay_connected(end.dial, entrance.run, board, stop, persist=True)

    run(main)
    board.summarise(as_json)


@command.command(short_help="Forward clients' datagrams to one address.")
@server_options
@click.option("--forward", required=True, metavar="HOST:PORT", help="Where datagrams go.")
@options.as_json
def server(end: ServerEnd, forward: str, as_json: bool) -> None:
    """Take tunnel clients at URL, and forward their datagrams to one address."""
    board = Board("from", "to")

    async def main(stop: asyncio.Event) -> None:
        target = await resolve_peer(parse_address(forward))

        async def handle(session: Session) -> None:
            await run_exit(session, target)

        await end.serve_until(stop, handle, board, as_json)

    run(main)
    board.summarise(as_json)
