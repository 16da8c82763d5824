"""`midaslink send`."""

import asyncio
import sys
from collections.abc import Iterator
from functools import partial
from math import inf

import click

from midaslink.transport import Session, connect
from midaslink.transport.protocol.sender import check_size
from midaslink.transport.protocol.terms import Mode, Terms
from midaslink.transport.udp.link import room

from .common import options
from .common.board import Board
from .common.dialling import stay_connected
from .common.payload import send_steadily
from .common.running import run


@click.command("send")
@click.argument("url")
@click.option("--code", required=True, metavar="SPEC", help="Such as midas:N=2,B=9,T=12.")
@click.option("--interval", type=options.TIME, default="10ms", help="Time between messages.")
@click.option("--size", type=click.IntRange(0), default=600, help="Bytes a message.")
@click.option("--count", type=click.IntRange(0), help="Stop after this many messages.")
@click.option("--duration", type=options.TIME, help="Stop after this long.")
@click.option("--deadline", type=options.TIME, help="[default: what the code needs]")
@options.delivery
@options.mtu
@options.as_json
def command(
    url: str,
    code: str,
    interval: float,
    size: int,
    count: int | None,
    duration: float | None,
    deadline: float | None,
    delivery: Mode | None,
    mtu: int,
    as_json: bool,
) -> None:
    """Send a test stream to `midaslink recv` at URL, such as udp://127.0.0.1:9000.

    Without --count or --duration it runs until Ctrl-C, and waits for a receiver without end.
    """
    if count is not None and duration is not None:
        raise click.UsageError("--count and --duration exclude each other; give one")
    if duration:
        count = max(round(duration / interval), 1)
    terms = Terms.choose(code, interval=interval, deadline=deadline, mtu=mtu)
    check_size(size, terms, room(mtu))
    left = inf if count is None else count
    board = Board("to")

    def sizes() -> Iterator[int]:
        nonlocal left
        while left:
            yield size
            left -= 1

    async def main(stop: asyncio.Event) -> None:
        dial = partial(
            connect,
            url,
            code=code,
            interval=interval,
            deadline=deadline,
            delivery=delivery or "ordered",
            mtu=mtu,
        )
        async with board.showing(as_json):
            await stay_connected(dial, stream, board, stop, persist=count is None)

    async def stream(session: Session) -> None:
        await send_steadily(session, sizes(), interval)

    try:
        run(main)
    finally:
        if board.used or not sys.exception():
            board.summarise(as_json)
