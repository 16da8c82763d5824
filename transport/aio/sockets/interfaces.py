"""This machine's network interfaces, and which of them a `via` means just now."""

import socket
from collections.abc import Iterator
from contextlib import suppress
from fnmatch import fnmatchcase
from ipaddress import ip_address
from typing import NamedTuple

from midaslink.fec import ConfigError

from ...endpoint.address import Address, as_address


class Interface(NamedTuple):
    name: str
    number: int
    """It changes when a modem is unplugged and comes back under its old name."""
    addresses: tuple[str, ...]


class Exit(NamedTuple):
    """How a path leaves this machine. What is empty is left to the system."""

    device: str = ""
    device_number: int = 0
    address: str = ""


def interfaces() -> list[Interface]:
    import ifaddr  # it searches for the C library, which only a session with a via needs

    return [
        Interface(
            each.name,
            each.index or 0,
            tuple(
                str(ip_address(ip.ip if isinstance(ip.ip, str) else ip.ip[0])) for ip in each.ips
            ),
        )
        for each in ifaddr.get_adapters(include_unconfigured=True)
    ]


def named(address: Address) -> Address:
    """As a user would write it: fe80::1%eth0 for fe80::1%2."""
    host, _, zone = address.host.partition("%")
    with suppress(OSError, ValueError):
        return address._replace(host=f"{host}%{socket.if_indextoname(int(zone))}")
    return address


def exits(via: str, peer: str, present: list[Interface]) -> Iterator[Exit]:
    """The ways to the address `peer` that `via` names, and that have an address fit for it."""
    if not (address := as_address(via)):
        for each in _on_the_link_of(peer, present):
            if fnmatchcase(each.name, via) and any(_reaches(ip, peer) for ip in each.addresses):
                yield Exit(each.name, each.number)
    elif (":" in address) != (":" in peer):
        return
    elif ip_address(address).is_loopback:
        yield Exit(address=address)
    else:
        for each in owners(address, _on_the_link_of(peer, present)):
            yield Exit(each.name, each.number, address)


def owners(address: str, present: list[Interface]) -> list[Interface]:
    """Those that have this address. Several may have the same link-local one."""
    bare = address.partition("%")[0]
    return [each for each in _on_the_link_of(address, present) if bare in each.addresses]


def _on_the_link_of(address: str, present: list[Interface]) -> list[Interface]:
    """All, unless the address names one after a percent sign."""
    zone = address.partition("%")[2]
    return [each for each in present if zone in ("", each.name, str(each.number))]


def _reaches(local: str, peer: str) -> bool:
    ours, theirs = ip_address(local), ip_address(peer)
    if ours.version != theirs.version:
        return False
    return theirs.is_multicast or (
        ours.is_loopback == theirs.is_loopback and (theirs.is_link_local or not ours.is_link_local)
    )


class UnavailableError(ConfigError):
    """A name, address, interface or route is missing, as at boot. The setting may work later."""
