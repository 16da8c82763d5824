"""`connect`."""

import asyncio
from collections.abc import Callable, Coroutine, Generator
from time import monotonic
from typing import Any

from midaslink.fec import Code, ConfigError
from midaslink.fec.elastic.code import Burst

from .. import carriers
from ..address import Path, parse_url
from ..errors import ConnectError
from ..keys import Key, load_key
from ..metrics.collector import Collector, labelled, watch
from ..protocol.carrier import Connection
from ..protocol.coding import largest_message
from ..protocol.options import DEFAULT_IDLE_TIMEOUT, Options
from ..protocol.terms import DEFAULT_MTU, Mode, Terms
from ..text import FilePath
from . import sockets
from .driver import Driver
from .port import Port
from .resolving import resolve_peer
from .session import Session

DEFAULT_TIMEOUT = 10.0


class Connecting:
    """What `connect` returns: await it, or use it in `async with`."""

    def __init__(self, dial: Callable[[], Coroutine[Any, Any, Session]]) -> None:
        self._dial = dial

    def __await__(self) -> Generator[Any, None, Session]:
        return self._dial().__await__()

    async def __aenter__(self) -> Session:
        self._session = await self._dial()
        return self._session

    async def __aexit__(self, kind: type[BaseException] | None, *rest: object) -> None:
        await self._session.__aexit__(kind, *rest)


def connect(
    url: str,
    *,
    code: Code | str | None = None,
    interval: float | None = None,
    deadline: float | None = None,
    burst: Burst | None = None,
    max_overhead: float | None = None,
    delivery: Mode = "ordered",
    key: Key | None = None,
    pin: str | None = None,
    ca_file: FilePath | None = None,
    mtu: int = DEFAULT_MTU,
    max_rate: float | None = None,
    timeout: float = DEFAULT_TIMEOUT,
    idle_timeout: float = DEFAULT_IDLE_TIMEOUT,
    metrics: Collector | None = None,
) -> Connecting:
    """Open a session to the server at `url`. Times are in seconds; docs/library.md has the rest.

    Raises ConfigError for options that cannot work, and ConnectError if the handshake fails.
    """
    target = parse_url(url)
    options = Options(mtu=mtu, idle_timeout=idle_timeout, key=load_key(key), max_rate=max_rate)
    dialler = carriers.dialler(target, pin, ca_file, keyed=bool(options.key))
    if not timeout > 0:
        raise ConfigError("the time-out for connecting must be above zero")

    async def dial() -> Session:
        terms = await asyncio.to_thread(  # verifying a large code takes a while
            Terms.choose,
            code,
            interval=interval,
            deadline=deadline,
            burst=burst,
            max_overhead=max_overhead,
            delivery=delivery,
            mtu=mtu,
        )
        largest_message(terms, options, carriers.room(target.carrier, mtu, options))
        path = Path(await resolve_peer(target.address))
        return await _handshake(dialler(terms, options, path, timeout, monotonic()), metrics)

    return Connecting(dial)


async def _handshake(connection: Connection, metrics: Collector | None) -> Session:
    path = connection.path

    def receive(packets: list[bytes], _: Path) -> None:
        connection.receive(packets, path, monotonic())
        driver.flush()

    try:
        port = Port(sockets.facing(path.remote), receive, path)
    except OSError as error:
        raise ConnectError(f"cannot reach {path.address}: {error.strerror}") from None
    port.warn_if_buffer_is_small()
    retire = watch(metrics, labelled("local_drops", port.dropped))

    def release() -> None:
        port.close()
        retire()

    driver = Driver(connection, port, release, metrics)
    try:
        driver.flush()
        await driver.until(lambda: connection.stream)
    except BaseException:
        driver.abort("connecting was cancelled")
        raise
    if connection.failure:
        raise connection.failure
    return Session(driver)
