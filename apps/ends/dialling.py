"""Keeps a client connected."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Coroutine
from time import monotonic
from typing import Any

from midaslink.fec import ConfigError
from midaslink.transport import (
    ConnectError,
    RefusedError,
    Session,
    SessionClosedError,
    SessionLostError,
)
from midaslink.transport.aio.client import DEFAULT_TIMEOUT
from midaslink.transport.aio.once import Once
from midaslink.transport.aio.session import stream_of
from midaslink.transport.aio.waiting import MAX_COMPLAINTS, UnavailableError
from midaslink.transport.inputs.address import Address

from ..figures.results import doubt_about
from ..process.running import health, unless_stopped
from ..watching.board import Board
from .way_back import minding_the_way_back

FIRST_PAUSE, LONGEST_PAUSE = 0.1, 1.5

log = logging.getLogger("midaslink")


async def stay_connected(
    dial: Callable[[], Awaitable[Session]],
    work: Callable[[Session], Coroutine[Any, Any, None]],
    board: Board,
    stop: asyncio.Event,
    *,
    persist: bool,
    timeout: float = DEFAULT_TIMEOUT,
) -> None:
    """Run `work` on a session, and on a new one whenever that ends, until it returns or `stop`.

    A failed handshake is tried again only with `persist`, without which a name that does not
    resolve is given `timeout` seconds. A refusal for good is the user's mistake the first time;
    later it may pass. Without `persist`, SessionLostError says that the last close was not
    confirmed.
    """

    async def session_after(pause: float) -> Session:
        complaints, since = Once(MAX_COMPLAINTS), monotonic()
        while True:
            await asyncio.sleep(pause)
            try:
                return await dial()
            except UnavailableError as error:
                if not persist and monotonic() >= since + timeout:
                    raise ConnectError(str(error)) from None
                complaints.warn(f"{error}; still trying")
            except (ConnectError, ConfigError) as error:
                if isinstance(error, RefusedError | ConfigError) and not board.used:
                    raise ConfigError(str(error)) from None
                if not persist:
                    raise
                complaints.warn(f"{error}; still trying")
            pause = min(max(2 * pause, FIRST_PAUSE), LONGEST_PAUSE)

    pause = 0.0
    while session := await unless_stopped(session_after(pause), stop):
        verb = "connected" if stream_of(session).hears else "sending one way"
        log.info("%s to %s", verb, Address(*session.peer))
        with board.tracking(session), health.ready():
            async with session, minding_the_way_back(session, serving=False):
                try:
                    await unless_stopped(work(session), stop)
                    break
                except SessionClosedError as error:
                    log.warning("%s; connecting again", error)
        pause = FIRST_PAUSE
    if session and (problem := doubt_about(session)):
        if not persist:
            raise SessionLostError(problem)
        log.warning(problem)
