"""Joins multicast groups and sends to them, by the calls of RFC 3678 as Linux has them."""

import errno
import socket
import struct
from contextlib import suppress
from ipaddress import ip_address

from midaslink.fec import ConfigError

from ...endpoint.address import Address, SocketAddress, as_address, is_group
from ..urls import GroupOptions
from . import opening, system
from .interfaces import UnavailableError, interfaces, owners

_JOIN_GROUP, _JOIN_SOURCE_GROUP = 42, 46
_ALL_GROUPS: dict[int, int] = {socket.IPPROTO_IP: 49, socket.IPPROTO_IPV6: 29}
_STORAGE = 128  # the size of a sockaddr_storage

_REMEDIES = {
    errno.ENODEV: "no route leads to it, so name an interface, as in ?via=eth1",
    errno.ENOBUFS: "raise net.ipv4.igmp_max_memberships and net.core.optmem_max",
}


def listening_on(address: SocketAddress, options: GroupOptions) -> socket.socket:
    """On any address. If that is a group, it joins it. Raises ConfigError."""
    group, port = address[:2]
    if not is_group(group):
        return opening.listening_on(address)
    if not system.CAN_JOIN:
        raise ConfigError(f"only Linux can join {group}; listen on an address of this machine")
    v6 = ":" in group
    number = interface_number(options.via) or (address[3] if v6 else 0)
    if v6 and not number and _is_link_local(group):
        raise ConfigError(f"every link has its own {group}; name an interface, as in ?via=eth1")
    sock = opening.listening_on((group, port, 0, number) if v6 else address, shared=True)
    level = socket.IPPROTO_IPV6 if v6 else socket.IPPROTO_IP
    request = struct.pack("@I0L", number) + b"".join(
        map(_stored, filter(None, (group, options.source)))
    )
    try:
        # Or it would also hear what other programs have joined, on other interfaces.
        with suppress(OSError):
            sock.setsockopt(level, _ALL_GROUPS[level], 0)
        if number and v6:
            name = socket.if_indextoname(number).encode()
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, name)
        sock.setsockopt(level, _JOIN_SOURCE_GROUP if options.source else _JOIN_GROUP, request)
    except OSError as error:
        sock.close()
        cause = _REMEDIES.get(error.errno or 0, error.strerror)
        kind = UnavailableError if error.errno == errno.ENODEV else ConfigError
        raise kind(f"cannot join {Address(group, port)}: {cause}") from None
    return sock


def aim(sock: socket.socket, options: GroupOptions) -> None:
    """Have what it sends to groups leave by this interface and go so far. Raises ConfigError."""
    number = interface_number(options.via)
    if sock.family == socket.AF_INET6:
        level, hops = socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS
        sock.setsockopt(level, socket.IPV6_MULTICAST_IF, number)
    else:
        level, hops = socket.IPPROTO_IP, socket.IP_MULTICAST_TTL
        if number:
            given = as_address(options.via)  # one of IPv6 only names the interface
            local = socket.inet_aton(given if given and ":" not in given else "0.0.0.0")
            sock.setsockopt(level, socket.IP_MULTICAST_IF, struct.pack("4x4si", local, number))
    if options.ttl is not None:
        sock.setsockopt(level, hops, options.ttl)


def has_a_route(group: SocketAddress) -> bool:
    """Whether the system knows an interface for it. Nothing is sent."""
    with suppress(OSError), opening.facing(group) as sock:
        sock.connect(group)
        return True
    return False


def interface_number(via: str) -> int:
    """Zero leaves the choice to the system. Raises ConfigError."""
    if not via:
        return 0
    with suppress(OSError):
        return socket.if_nametoindex(via)
    present = interfaces()
    for each in owners(as_address(via) or "", present):
        return each.number
    names = ", ".join(each.name for each in present)
    raise UnavailableError(
        f"this machine has no interface or address {via}; give via one of {names}"
    )


def _is_link_local(group: str) -> bool:
    return ip_address(group).packed[1] & 0x0F <= 2  # the scope, RFC 4291


def _stored(host: str) -> bytes:
    """As a sockaddr_storage."""
    family, layout = (socket.AF_INET6, "@H6x16s") if ":" in host else (socket.AF_INET, "@H2x4s")
    return struct.pack(layout, family, ip_address(host).packed).ljust(_STORAGE, b"\0")
