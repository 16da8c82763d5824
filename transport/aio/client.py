"""`connect`."""

import asyncio
from time import monotonic

from midaslink.fec import Code, ConfigError
from midaslink.fec.elastic.code import Burst

from .. import carriers
from ..inputs.address import Path, parse_url
from ..inputs.keys import Key, load_key
from ..inputs.text import FilePath
from ..metrics.collector import Collector, check_collector, labelled, watch
from ..session.carrier import Connection
from ..session.errors import ConnectError
from ..session.terms.options import DEFAULT_IDLE_TIMEOUT, Options
from ..session.terms.terms import DEFAULT_MTU, SECONDS, Mode, Terms, check_number
from . import sockets
from .driver import Driver
from .opening import Opening
from .port import Port
from .resolving import resolve_peer
from .session import Session

DEFAULT_TIMEOUT = 10.0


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
) -> Opening[Session]:
    """Open a session to the server at `url`. Times are in seconds; docs/library.md has the rest.

    Raises ConfigError for options that cannot work, and ConnectError if the handshake fails.
    """
    target = parse_url(url)
    options = Options(mtu=mtu, idle_timeout=idle_timeout, key=load_key(key), max_rate=max_rate)
    dialler = carriers.dialler(target, pin, ca_file, keyed=bool(options.key))
    check_collector(metrics)
    check_number("timeout", timeout, SECONDS)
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
        carriers.largest_message(target.carrier, terms, options)
        path = Path(await resolve_peer(target.address))
        return await _handshake(dialler(terms, options, path, timeout, monotonic()), metrics)

    return Opening(dial())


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
