"""The flags of a command that dials or listens, and what they open."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import dataclass, fields
from functools import wraps
from ipaddress import ip_address
from pathlib import Path
from typing import Any

import click

from midaslink.fec import ConfigError
from midaslink.fec.elastic.code import Burst
from midaslink.transport import (
    Collector,
    Server,
    Session,
    SessionLostError,
    carriers,
    connect,
    serve,
)
from midaslink.transport.aio.client import DEFAULT_TIMEOUT
from midaslink.transport.aio.resolving import resolve
from midaslink.transport.aio.server import DEFAULT_MAX_SESSIONS
from midaslink.transport.aio.waiting import patiently
from midaslink.transport.carriers.one_way.listener import DEFAULT_REPLAY_WINDOW
from midaslink.transport.inputs.address import Address
from midaslink.transport.inputs.groups import parse_listening_url
from midaslink.transport.inputs.keys import load_key
from midaslink.transport.inputs.paths import plan_paths
from midaslink.transport.session.terms.options import DEFAULT_IDLE_TIMEOUT, Options
from midaslink.transport.session.terms.terms import MODES, Mode, Terms

from ..options import BURST, DSCP, MEMORY, OVERHEAD, RATE, TIME, WINDOW, metrics, mtu
from ..process.monitor import monitoring
from ..process.running import health, unless_stopped
from ..watching.board import Board
from .way_back import minding_the_way_back

Command = Callable[..., None]

log = logging.getLogger("midaslink")


@dataclass(frozen=True)
class _End:
    """Its fields are the library's arguments of the same names."""

    url: str
    key: bytes | None
    mtu: int
    max_rate: float | None
    idle_timeout: float
    metrics: Collector | None
    one_way: bool
    dscp: int | None


@dataclass(frozen=True)
class ClientEnd(_End):
    code: str | None
    interval: float
    deadline: float | None
    burst: Burst | None
    max_overhead: float | None
    delivery: Mode
    pin: str | None
    ca_file: str | None
    timeout: float
    via: tuple[str, ...]
    paths: tuple[str, ...]
    source_port: int | None

    @property
    def terms(self) -> Terms:
        return Terms.choose(
            self.code,
            interval=self.interval,
            deadline=self.deadline,
            burst=self.burst,
            max_overhead=self.max_overhead,
            mtu=self.mtu,
        )

    def check_size(self, size: int) -> None:
        """Refuse a message size, or bad paths, before there is a server to connect to."""
        carrier, terms = plan_paths(self.url, self.via, self.paths)[0].url.carrier, self.terms
        options = Options(key=self.key, max_rate=self.max_rate)
        carriers.largest_message(carrier, terms, options, at_least=size)

    def dial(self, greeting: bytes = b"") -> Coroutine[Any, Any, Session]:
        return connect(**vars(self), _greeting=greeting)


@dataclass(frozen=True)
class ServerEnd(_End):
    delivery: Mode | None
    cert_file: str | None
    private_key_file: str | None
    max_sessions: int
    max_memory: int | None
    replay_window: float
    insecure: bool

    async def serve_until(
        self,
        stop: asyncio.Event,
        handler: Callable[[Session], Awaitable[None]],
        board: Board,
        as_json: bool,
        greeting: bytes = b"",
    ) -> None:
        async def tracked(session: Session) -> None:
            with board.tracking(session):
                try:
                    async with minding_the_way_back(session, serving=True):
                        await handler(session)
                except SessionLostError as error:
                    log.warning("%s: %s", Address(*session.peer), error)
                await session.close()

        async def listen() -> Server:
            arguments = dict(vars(self))
            if not (arguments.pop("insecure") or self.key):
                await self._insist_on_loopback()
            return await serve(tracked, **arguments, _greeting=greeting)

        if not (server := await unless_stopped(patiently(listen), stop)):
            return
        async with server:
            if server.pin:
                lasting = "" if self.cert_file else " (new at each start, unless given --cert-file)"
                log.info("clients need --pin %s%s", server.pin, lasting)
            log.info("listening on %s", server.url)
            async with board.showing(as_json):
                with health.ready():
                    await stop.wait()

    async def _insist_on_loopback(self) -> None:
        host = (await resolve(parse_listening_url(self.url)[0].address))[0]
        if not ip_address(host).is_loopback:
            raise ConfigError(
                f"anyone who can reach {self.url} could use it; either run `midaslink keygen` and "
                "give both ends --key-file midaslink.key, or accept that with --insecure"
            )


def _gathered(
    kind: type[_End], *flags: Callable[[Command], Command]
) -> Callable[[Command], Command]:
    """A decorator that adds the flags, and passes them on as one argument, `end`."""

    def decorate(command: Command) -> Command:
        @wraps(command)
        def with_end(**given: Any) -> None:
            with monitoring(given["metrics"]) as given["metrics"]:
                end = kind(**{field.name: given.pop(field.name) for field in fields(kind)})
                command(end=end, **given)

        decorated: Command = with_end
        for flag in reversed((click.argument("url"), *flags, *_OF_BOTH_ENDS)):
            decorated = flag(decorated)
        return decorated

    return decorate


_OF_BOTH_ENDS = (
    click.option(
        "--key-file",
        "key",
        metavar="FILE",
        callback=lambda _context, _flag, name: None if name is None else load_key(Path(name)),
        help="The shared key, from `midaslink keygen`.",
    ),
    mtu,
    click.option("--max-rate", type=RATE, help="A cap on all that this end sends, such as 8mbit."),
    click.option(
        "--idle-timeout",
        type=TIME,
        default=f"{DEFAULT_IDLE_TIMEOUT:g}s",
        help="The silence that ends a session.",
    ),
    click.option(
        "--one-way", is_flag=True, help="For a link with no way back. Give it at both ends."
    ),
    click.option("--dscp", type=DSCP, help="Mark this end's packets, such as EF, AF41 or 34."),
    metrics,
)

client_options = _gathered(
    ClientEnd,
    click.option(
        "--deadline",
        type=TIME,
        help="The most delay to add to the path's.  [default: 100ms, or what --code needs]",
    ),
    click.option(
        "--via",
        multiple=True,
        metavar="INTERFACE",
        help="A path through this interface, pattern or local address. Repeat it to bond several.",
    ),
    click.option(
        "--path",
        "paths",
        multiple=True,
        metavar="URL",
        help="One more path, such as 'udp://host:9000?via=wwan1&max_rate=2mbit&backup'.",
    ),
    click.option(
        "--burst",
        type=BURST,
        help="The longest outage to repair, as a fixed guarantee.  [default: auto]",
    ),
    click.option("--max-overhead", type=OVERHEAD, help="For --burst auto.  [default: 200%]"),
    click.option("--code", metavar="SPEC", help="Such as midas:N=2,B=9,T=12.  [default: elastic]"),
    click.option("--interval", type=TIME, default="10ms", help="The time from frame to frame."),
    click.option(
        "--delivery",
        type=click.Choice(MODES),
        default="ordered",
        help="How both ends hand messages over.",
    ),
    click.option(
        "--source-port", type=click.IntRange(1, 65_535), metavar="PORT", help="Send from it."
    ),
    click.option("--pin", metavar="sha256:...", help="Trust the QUIC server that printed this."),
    click.option("--ca-file", metavar="FILE", help="Trust these authorities, not the system's."),
    click.option(
        "--timeout", type=TIME, default=f"{DEFAULT_TIMEOUT:g}s", help="For each try at connecting."
    ),
)

server_options = _gathered(
    ServerEnd,
    click.option(
        "--delivery",
        type=click.Choice(MODES),
        help="How this end hands messages over.  [default: as the client asks]",
    ),
    click.option("--cert-file", metavar="FILE", help="For QUIC, in PEM.  [default: a new one]"),
    click.option("--private-key-file", metavar="FILE", help="Its key, if in a file of its own."),
    click.option("--max-sessions", default=DEFAULT_MAX_SESSIONS, help="The most clients at once."),
    click.option(
        "--max-memory",
        type=MEMORY,
        help="The most that all sessions hold.  [default: 1GiB, or 512KiB for each session]",
    ),
    click.option(
        "--replay-window",
        type=WINDOW,
        default=f"{DEFAULT_REPLAY_WINDOW:g}s",
        help="With --one-way and a key: how far the sender's clock may be from this one's.",
    ),
    click.option("--insecure", is_flag=True, help="Listen beyond loopback without a key."),
)
