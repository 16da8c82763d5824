"""Host names to the addresses that sockets want."""

import asyncio
import socket

from midaslink.fec import ConfigError

from ..inputs.address import Address, SocketAddress


async def resolve(address: Address) -> SocketAddress:
    """The first IPv4 address of a host or, if it has none, its first IPv6 address."""
    if not address.host:
        return ("::" if socket.has_dualstack_ipv6() else "0.0.0.0", address.port)
    try:
        found = await asyncio.get_running_loop().getaddrinfo(*address, type=socket.SOCK_DGRAM)
    except (socket.gaierror, UnicodeError) as error:
        reason = getattr(error, "strerror", "not a valid name")
        raise ConfigError(
            f"cannot resolve {address.host!r} ({reason}); give a known name or an IP address"
        ) from None
    return min(found, key=lambda entry: entry[0] != socket.AF_INET)[4]


async def resolve_peer(address: Address) -> SocketAddress:
    if address.host in ("", "0.0.0.0", "::") or not address.port:
        raise ConfigError(f"cannot send to {address}; name a host and a port, as in 127.0.0.1:9000")
    return await resolve(address)
