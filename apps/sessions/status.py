"""`--status`: a JSON line for each session at a steady interval, for other programs to act on."""

import asyncio
import json
import logging
import os
import re
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, closing
from pathlib import Path as FilePath
from time import monotonic, time

from midaslink.fec import ConfigError
from midaslink.transport import Session
from midaslink.transport.aio.flows import Destination, Flows
from midaslink.transport.aio.names import Follower
from midaslink.transport.aio.pipes import Outflow
from midaslink.transport.endpoint.address import SocketAddress, parse_address

from ..output.screen import claim_stdout
from ..reports.recent import NO_SESSION, RecentStats

VERSION = 1
SHORTEST_INTERVAL = 0.05

MAX_FILE = 64 << 20
"""Bytes. The file then takes the place of one with ".1" after its name, and starts again."""

MAX_UNREAD = 1 << 20
"""Bytes that wait for a pipe's reader. Past that the oldest lines are dropped."""

_ADDRESS = re.compile(r"\w+://.*|[^/\\]*:[0-9]+")

_Write = Callable[[list[bytes]], None]

log = logging.getLogger("midaslink")


class Status:
    def __init__(self, where: str, interval: float) -> None:
        self._where, self._interval = where, interval
        self._open: dict[Session, RecentStats] = {}

    def add(self, session: Session) -> None:
        self._open[session] = RecentStats(session, monotonic())

    def remove(self, session: Session) -> None:
        del self._open[session]

    @asynccontextmanager
    async def telling(self) -> AsyncIterator[None]:
        """Raises ConfigError if it cannot write there."""
        async with _outlet(self._where) as write:
            task = asyncio.create_task(self._repeat(write))
            try:
                yield
            finally:
                task.cancel()

    async def _repeat(self, write: _Write) -> None:
        start, interval = monotonic(), self._interval
        while True:  # on a fixed grid, so that delays do not add up
            await asyncio.sleep(1.5 * interval - (monotonic() - start + interval / 2) % interval)
            head, now = {"version": VERSION, "time": round(time(), 3)}, monotonic()
            figures = [each.figures(now) for each in self._open.values()] or [NO_SESSION]
            write([json.dumps(head | each).encode() + b"\n" for each in figures])


def _outlet(where: str) -> AbstractAsyncContextManager[_Write]:
    if where == "-":
        return _to_pipe(claim_stdout("--status -"))
    if _ADDRESS.fullmatch(where):
        return _to_address(where)
    if where.isdigit():
        raise ConfigError(f"for a port write --status 127.0.0.1:{where}, and for a file ./{where}")
    try:
        file = FilePath(where)
        if file.exists() and (where.startswith("/dev/") or not file.is_file()):
            # A named pipe opens at once for both, with or without a reader.
            mode = os.O_RDWR if file.is_fifo() else os.O_WRONLY | os.O_APPEND
            return _to_pipe(os.open(file, mode))
        file.open("ab").close()
    except OSError as error:
        raise ConfigError(
            f"cannot write the status to {where!r}: {error.strerror}; give such as status.jsonl, "
            "- or 127.0.0.1:7000"
        ) from None
    return _to_file(file.resolve())


@asynccontextmanager
async def _to_address(where: str) -> AsyncIterator[_Write]:
    """A datagram for each line, once the name has resolved."""
    address, target = parse_address(where), None
    flows = Flows[SocketAddress](Destination, lambda *_: None, limit=1)

    def aim(new: SocketAddress) -> None:
        nonlocal target
        target = new

    follower = Follower(address._replace(host=address.host or "127.0.0.1"), aim)
    with closing(follower), closing(flows):
        await follower.settle()
        yield lambda lines: flows.send(target, lines) if target else None


@asynccontextmanager
async def _to_pipe(descriptor: int) -> AsyncIterator[_Write]:
    outflow = Outflow(descriptor, _complain, MAX_UNREAD)
    try:
        yield outflow.write
    finally:
        outflow.close()


@asynccontextmanager
async def _to_file(file: FilePath) -> AsyncIterator[_Write]:
    """It is opened for each write, so that it may be moved or deleted meanwhile."""
    failing = False

    def write(lines: list[bytes]) -> None:
        nonlocal failing
        try:
            with file.open("ab") as opened:
                opened.write(b"".join(lines))
                full = opened.tell() >= MAX_FILE
            if full:
                file.replace(f"{file}.1")
            failing = False
        except OSError as error:
            if not failing:
                _complain(error)
            failing = True

    yield write


def _complain(error: OSError) -> None:
    log.warning("cannot write the status: %s; the session goes on", error.strerror)
