"""`midaslink recv`."""

import asyncio
import logging

import click

from midaslink.transport import Session, SessionLostError, serve
from midaslink.transport.address import Address
from midaslink.transport.protocol.terms import Mode

from .common import options
from .common.board import Board
from .common.payload import is_intact
from .common.running import run

log = logging.getLogger("midaslink")


@click.command("recv")
@click.argument("url")
@click.option("--once", is_flag=True, help="Exit when the first session ends.")
@options.delivery
@options.mtu
@options.as_json
def command(url: str, once: bool, delivery: Mode | None, mtu: int, as_json: bool) -> None:
    """Listen at URL for `midaslink send`, and verify every payload. The sender states the code."""
    board = Board("from")
    wrong = 0

    async def main(stop: asyncio.Event) -> None:
        async def verify(session: Session) -> None:
            nonlocal wrong
            with board.tracking(session):
                try:
                    async for message in session:
                        wrong += not is_intact(message)
                except SessionLostError as error:
                    log.warning("%s: %s", Address(*session.peer), error)
            if once:
                stop.set()

        async with await serve(verify, url, delivery=delivery, mtu=mtu) as server:
            log.info("listening on %s", server.url)
            async with board.showing(as_json):
                await stop.wait()

    run(main)
    board.summarise(as_json, wrong=wrong)
    if wrong:
        raise click.ClickException(f"{wrong} payloads were not what `midaslink send` sends")
