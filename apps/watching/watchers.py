"""The flags that follow a command's sessions for others to read: `--status` and `--record`."""

from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, closing, nullcontext
from functools import wraps
from typing import Any, NamedTuple

import click

from midaslink.fec.units import format_time
from midaslink.transport import Session

from ..flags.options import TIME
from ..process.running import every
from . import recorder
from .recorder import Recorder
from .status import SHORTEST_INTERVAL, Status


class Watchers(NamedTuple):
    status: Status | None = None
    recorder: Recorder | None = None

    def add(self, session: Session) -> None:
        for each in (self.status, self.recorder):
            if each:
                each.add(session)

    def remove(self, session: Session) -> None:
        for each in (self.status, self.recorder):
            if each:
                each.remove(session)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        async with AsyncExitStack() as stack:
            if self.status:
                await stack.enter_async_context(self.status.telling())
            if self.recorder:
                await stack.enter_async_context(every(recorder.EVERY, self.recorder.save))
            yield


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
        status: str | None, status_interval: float, record: str | None, **given: Any
    ) -> None:
        if status_interval < SHORTEST_INTERVAL:
            raise click.UsageError(
                f"--status-interval is at least {format_time(SHORTEST_INTERVAL)}, such as 500ms"
            )
        if record is not None and given["end"].one_way and hasattr(given["end"], "dial"):
            raise click.UsageError("a one-way sender learns no fates; --record at the receiver")
        with nullcontext() if record is None else closing(Recorder(record)) as recording:
            lines = None if status is None else Status(status, status_interval)
            command(watchers=Watchers(lines, recording), **given)

    return watched
