"""`connect`."""

import asyncio
import logging
from collections.abc import Iterable
from functools import lru_cache

from midaslink.fec import Code, ConfigError
from midaslink.fec.elastic.code import Burst

from .. import carriers
from ..bonding.client import ClientBond
from ..inputs.address import Address
from ..inputs.keys import Key, load_key
from ..inputs.paths import PathSpec, plan_paths
from ..inputs.text import FilePath
from ..metrics.collector import Collector, check_collector, labelled, watch
from ..session.terms.options import DEFAULT_IDLE_TIMEOUT, Options
from ..session.terms.terms import DEFAULT_MTU, SECONDS, Mode, Terms, check_number
from .driver import Driver
from .opening import Opening
from .resolving import resolve_peer
from .session import Session
from .uplinks import Target, Uplinks, check_via

DEFAULT_TIMEOUT = 10.0

log = logging.getLogger("midaslink")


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
    via: Iterable[str] = (),
    paths: Iterable[str] = (),
) -> Opening[Session]:
    """Open a session to the server at `url`. Times are in seconds; docs/library.md has the rest.

    It has a path through each of `via`, and one more to each of `paths`; see docs/bonding.md.
    Raises ConfigError for options that cannot work, and ConnectError if the handshake fails.
    """
    specs = plan_paths(url, via, paths)
    target, bonded = specs[0].url, len(specs) > 1 or not specs[0].is_plain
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
        targets = await _resolved(specs)
        bond = ClientBond(dialler, terms, options, timeout, bonded=bonded)
        session = await _handshake(bond, targets, metrics)
        if (len(specs) > 1 or specs[0].is_pattern) and bond.stream and not bond.stream.bonded:
            _warn_of_one_path(target.address)
        return session

    return Opening(dial())


async def _resolved(specs: list[PathSpec]) -> list[Target]:
    """A name that is unknown costs only its own paths, as long as others are left."""
    addresses = list(dict.fromkeys(spec.url.address for spec in specs))
    answers = await asyncio.gather(*map(resolve_peer, addresses), return_exceptions=True)
    found, failures = {}, []
    for address, answer in zip(addresses, answers, strict=True):
        if isinstance(answer, ConfigError):
            failures.append(answer)
        elif isinstance(answer, BaseException):
            raise answer
        else:
            found[address] = answer
    if not found:
        raise failures[0]
    for failure in failures:
        log.warning("%s; going on without that path", failure)
    targets = [Target(spec, found[spec.url.address]) for spec in specs if spec.url.address in found]
    for target in targets:
        check_via(*target)
    return targets


async def _handshake(bond: ClientBond, targets: list[Target], metrics: Collector | None) -> Session:
    uplinks = Uplinks(bond, targets)
    retire = watch(metrics, labelled("local_drops", uplinks.dropped))

    def release() -> None:
        uplinks.close()
        retire()

    driver = Driver(bond, uplinks, release, metrics)
    try:
        uplinks.start(driver.flush)
        driver.flush()
        await driver.until(lambda: bond.stream)
    except BaseException:
        driver.abort("connecting was cancelled")
        raise
    if bond.failure:
        raise bond.failure
    uplinks.close_unused()
    return Session(driver)


@lru_cache(maxsize=64)  # once, however often the session is opened again
def _warn_of_one_path(server: Address) -> None:
    log.warning("%s is too old to bond paths, so only one is used; upgrade it", server)
