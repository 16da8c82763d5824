"""The flags of a command that dials or listens.

`client_options` and `server_options` give the command its end. `watching` adds `--status` and
`--record`, which follow that end's sessions for others to read.
"""

from collections.abc import Callable
from contextlib import closing, nullcontext
from dataclasses import fields
from functools import wraps
from pathlib import Path
from typing import Any

import click

from midaslink.fec.units import format_time
from midaslink.transport.aio.client import DEFAULT_TIMEOUT
from midaslink.transport.aio.server import DEFAULT_MAX_SESSIONS
from midaslink.transport.carriers.one_way import DEFAULT_REPLAY_WINDOW
from midaslink.transport.connection.parameters import DEFAULT_IDLE_TIMEOUT, MODES
from midaslink.transport.endpoint.keys import load_key

from ..options import BURST, DSCP, MEMORY, OVERHEAD, RATE, TIME, WINDOW, metrics, mtu
from ..process.monitor import monitoring
from .ends import ClientEnd, End, ServerEnd
from .recorder import Recorder
from .status import SHORTEST_INTERVAL, Status
from .tracker import Watchers

Command = Callable[..., None]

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


def _gathered(
    kind: type[End], *flags: Callable[[Command], Command]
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

record = click.option(
    "--record", metavar="FILE", help="Keep the fate of each packet here, with no payload."
)


def watching(command: Command) -> Command:
    """Adds the flags, and passes them on as one argument, `watchers`."""

    @click.option(
        "--status",
        metavar="FILE|-|HOST:PORT",
        help="Write JSON lines here with the recent rate, misses, round trip and usable rate.",
    )
    @click.option("--status-interval", type=TIME, default="500ms", help="From line to line.")
    @record
    @wraps(command)
    def watched(
        end: ClientEnd | ServerEnd,
        status: str | None,
        status_interval: float,
        record: str | None,
        **given: Any,
    ) -> None:
        if status_interval < SHORTEST_INTERVAL:
            raise click.UsageError(
                f"--status-interval is at least {format_time(SHORTEST_INTERVAL)}, such as 500ms"
            )
        if record is not None and end.one_way and isinstance(end, ClientEnd):
            raise click.UsageError(
                "a one-way sender is told of no arrivals; --record at the receiver"
            )
        with nullcontext() if record is None else closing(Recorder(record)) as recording:
            lines = None if status is None else Status(status, status_interval)
            command(end=end, watchers=Watchers(lines, recording), **given)

    return watched
