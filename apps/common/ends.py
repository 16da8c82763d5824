"""The flags of a command that dials or listens, and what they open."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, fields
from functools import wraps
from typing import Any

import click

from midaslink.transport import Session, SessionLostError, connect, serve
from midaslink.transport.address import Address, parse_url
from midaslink.transport.protocol.coding import check_size
from midaslink.transport.protocol.terms import DEFAULT_MTU, MODES, Mode, Terms
from midaslink.transport.udp.link import room

from .board import Board
from .options import SPAN, TIME

Command = Callable[..., None]

log = logging.getLogger("midaslink")


@dataclass(frozen=True)
class ClientEnd:
    url: str
    code: str | None
    interval: float
    deadline: float | None
    burst: float | None
    delivery: Mode
    mtu: int

    def __post_init__(self) -> None:
        self.check_size(0)

    def check_size(self, size: int) -> None:
        """Find mistakes before there is a server to refuse them."""
        parse_url(self.url)
        terms = Terms.choose(
            self.code,
            interval=self.interval,
            deadline=self.deadline,
            burst=self.burst,
            mtu=self.mtu,
        )
        check_size(size, terms, room(self.mtu))

    def dial(self) -> Awaitable[Session]:
        return connect(**vars(self))


@dataclass(frozen=True)
class ServerEnd:
    url: str
    delivery: Mode | None
    mtu: int

    async def serve_until(
        self,
        stop: asyncio.Event,
        handler: Callable[[Session], Awaitable[None]],
        board: Board,
        as_json: bool,
    ) -> None:
        async def tracked(session: Session) -> None:
            with board.tracking(session):
                try:
                    await handler(session)
                except SessionLostError as error:
                    log.warning("%s: %s", Address(*session.peer), error)
                await session.close()

        async with await serve(tracked, **vars(self)) as server:
            log.info("listening on %s", server.url)
            async with board.showing(as_json):
                await stop.wait()


def _gathered(
    kind: type[ClientEnd | ServerEnd], *flags: Callable[[Command], Command]
) -> Callable[[Command], Command]:
    """A decorator that adds the flags, and passes them on as one argument, `end`."""

    def decorate(command: Command) -> Command:
        @wraps(command)
        def with_end(**given: Any) -> None:
            end = kind(**{field.name: given.pop(field.name) for field in fields(kind)})
            command(end=end, **given)

        decorated: Command = with_end
        for flag in reversed(flags):
            decorated = flag(decorated)
        return decorated

    return decorate


_URL = click.argument("url")
_MTU = click.option("--mtu", default=DEFAULT_MTU, metavar="BYTES", help="The largest IP packet.")

client_options = _gathered(
    ClientEnd,
    _URL,
    click.option(
        "--deadline",
        type=TIME,
        help="The most delay to add to the path's.  [default: 100ms, or what --code needs]",
    ),
    click.option(
        "--burst",
        type=SPAN,
        help="The longest outage to repair.  [default: a third of the deadline]",
    ),
    click.option("--code", metavar="SPEC", help="Such as midas:N=2,B=9,T=12.  [default: elastic]"),
    click.option("--interval", type=TIME, default="10ms", help="The time from frame to frame."),
    click.option(
        "--delivery",
        type=click.Choice(MODES),
        default="ordered",
        help="How both ends hand messages over.",
    ),
    _MTU,
)

server_options = _gathered(
    ServerEnd,
    _URL,
    click.option(
        "--delivery",
        type=click.Choice(MODES),
        help="How this end hands messages over.  [default: as the client asks]",
    ),
    _MTU,
)
