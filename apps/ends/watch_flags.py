"""The flags that follow an end's sessions for others to read: `--status` and `--record`."""

from collections.abc import Callable
from contextlib import closing, nullcontext
from functools import wraps
from typing import Any

import click

from midaslink.fec.units import format_time

from ..options import TIME
from ..watching.recorder import Recorder
from ..watching.status import SHORTEST_INTERVAL, Status
from ..watching.watchers import Watchers
from .opening import ClientEnd, ServerEnd

record = click.option(
    "--record", metavar="FILE", help="Keep the fate of each packet here, with no payload."
)


def watching(command: Callable[..., None]) -> Callable[..., None]:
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
            raise click.UsageError("a one-way sender learns no fates; --record at the receiver")
        with nullcontext() if record is None else closing(Recorder(record)) as recording:
            lines = None if status is None else Status(status, status_interval)
            command(end=end, watchers=Watchers(lines, recording), **given)

    return watched
