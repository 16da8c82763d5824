"""Asks the system's resolver, on threads that hold up neither the loop nor the program's exit.

The loops' own `getaddrinfo` will not do: its threads are few and are waited for, and uvloop's
drops the scope of a link-local address.
"""

import socket
from concurrent.futures import Future
from contextlib import suppress
from itertools import chain, zip_longest
from threading import Lock, Thread
from time import monotonic

from midaslink.fec import ConfigError

from ..inputs.address import Address, SocketAddress, as_address
from .waiting import UnavailableError

MAX_ADDRESSES = 16
"""Of one name. The rest are left out."""

STUCK, MAX_PENDING = 2.0, 16
"""After so many seconds another lookup of a name may start beside the last, up to so many. One that
began in an outage can take half a minute to fail."""

Lookup = Future[list[SocketAddress]]

_lock = Lock()
_pending: dict[Address, list[tuple[float, Lookup]]] = {}


def look_up(address: Address) -> Lookup:
    """Starts `addresses_of`, or shares one that is under way."""
    with _lock:
        pending, now = _pending.setdefault(address, []), monotonic()
        if not pending or (now > pending[-1][0] + STUCK and len(pending) < MAX_PENDING):
            entry = now, Lookup()
            Thread(target=_answer, args=(address, entry), name="lookup", daemon=True).start()
            pending.append(entry)
        return pending[-1][1]


def addresses_of(address: Address) -> list[SocketAddress]:
    """IPv4 first, and then the two versions in turn. It blocks, unless the host is an address.

    Raises UnavailableError, or ConfigError for what can never be a name.
    """
    host, port = address
    if not host:
        return [("::" if socket.has_dualstack_ipv6() else "0.0.0.0", port)]
    if ":" in host:
        host, _, zone = host.partition("%")
        packed = socket.inet_pton(socket.AF_INET6, host)  # to spell it as a packet's sender is
        return [(socket.inet_ntop(socket.AF_INET6, packed), port, 0, _scope(zone, address))]
    if as_address(host):
        return [(host, port)]
    check_name(host)
    try:
        entries = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
    except OSError as error:
        raise UnavailableError(
            f"cannot resolve {host!r} ({error.strerror}); check the name, or give an IP address"
        ) from None
    found: list[SocketAddress] = list(dict.fromkeys(entry[4] for entry in entries))
    versions = ([each for each in found if (":" in each[0]) == v6] for v6 in (False, True))
    return list(filter(None, chain(*zip_longest(*versions))))[:MAX_ADDRESSES]


def check_name(host: str) -> None:
    """Raises ConfigError for what no resolver will ever know, such as a..b or 10.0.0.256."""
    with suppress(UnicodeError, OSError):
        host.encode("idna")
        if host.replace(".", "").isdigit() or host == ".":
            socket.inet_aton(host)  # which also takes 127.1
        return
    raise ConfigError(
        f"cannot resolve {host!r} (not a valid name); give a known name or an IP address"
    )


def _scope(zone: str, address: Address) -> int:
    if not zone:
        return 0
    with suppress(OSError, ValueError):
        return socket.if_nametoindex(zone)
    present = dict(socket.if_nameindex())
    if zone.isdecimal() and int(zone) in present:
        return int(zone)
    raise UnavailableError(
        f"this machine has no interface {zone} for {address}; after the % give one of "
        + ", ".join(present.values())
    )


def _answer(address: Address, entry: tuple[float, Lookup]) -> None:
    try:
        try:
            found = addresses_of(address)
        finally:
            with _lock:
                _pending[address].remove(entry)
                if not _pending[address]:
                    del _pending[address]
    except Exception as error:
        entry[1].set_exception(error)
    else:
        entry[1].set_result(found)
