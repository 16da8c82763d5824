"""Opens UDP sockets, and sets them up. Multicast uses the calls of RFC 3678, as Linux has them."""

import errno
import logging
import socket
import struct
from contextlib import suppress
from functools import cache
from ipaddress import ip_address

from midaslink.fec import ConfigError

from ...endpoint.address import Address, SocketAddress, as_address, is_group
from ...endpoint.urls import GroupOptions
from . import system
from .interfaces import UnavailableError, interfaces, named, owners

BUFFER_SIZE = 4 << 20

_REMEDIES = {
    errno.EADDRINUSE: "stop what is using it, or choose another port",
    errno.EADDRNOTAVAIL: "give an address of this machine",
    errno.EACCES: "choose a port above 1023",
}

_DSCP_NAMES = {  # of RFC 2474, 2597, 3246, 5865 and 8622
    **{f"CS{level}": 8 * level for level in range(8)},
    **{f"AF{level}{drop}": 8 * level + 2 * drop for level in range(1, 5) for drop in range(1, 4)},
    "DF": 0,
    "BE": 0,
    "LE": 1,
    "VA": 44,
    "EF": 46,
}
_POINTS, _ECN_BITS = 64, 2

_JOIN_GROUP, _JOIN_SOURCE_GROUP = 42, 46
_ALL_GROUPS: dict[int, int] = {socket.IPPROTO_IP: 49, socket.IPPROTO_IPV6: 29}
_STORAGE = 128  # the size of a sockaddr_storage

_REMEDIES = {
    errno.ENODEV: "no route leads to it, so name an interface, as in ?via=eth1",
    errno.ENOBUFS: "raise net.ipv4.igmp_max_memberships and net.core.optmem_max",
}

log = logging.getLogger("midaslink")


def listening_on(address: SocketAddress, *, shared: bool = False) -> socket.socket:
    """Other programs may listen on a `shared` address too, as they do on a group."""
    sock = None
    try:
        sock = _open(address)
        if address[0] == "::":
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, shared)
        sock.bind(address)
    except OSError as error:
        if sock:
            sock.close()
        raise cannot_bind("listen", address, error) from None
    return sock


def cannot_bind(purpose: str, address: SocketAddress, error: OSError) -> ConfigError:
    remedy = _REMEDIES.get(error.errno or 0, "choose another address")
    if error.errno == errno.EINVAL and ip_address(address[0]).is_link_local:
        remedy = f"name its interface, as in [{address[0]}%eth0]:{address[1]}"
    kind = UnavailableError if error.errno in (errno.EADDRNOTAVAIL, errno.ENODEV) else ConfigError
    return kind(f"cannot {purpose} on {named(Address.of(address))}: {error.strerror}; {remedy}")


def facing(
    address: SocketAddress, device: str = "", host: str = "", port: int = 0
) -> socket.socket:
    """A socket from which to talk to this peer. Raises OSError.

    It is not connected: a connected one is told of ICMP errors, on which uvloop stops watching it,
    and it would keep its source address when the machine moves to another network. It may be tied
    to a `device`, which needs no routing rule, and to a `host` address and `port` of this machine.
    """
    sock = _open(address)
    if not host and ip_address(address[0]).is_loopback:
        host = "::1" if sock.family == socket.AF_INET6 else "127.0.0.1"
    try:
        if device and system.CAN_BIND_TO_DEVICE:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device.encode())
        if port and sock.family == socket.AF_INET6 and "." not in address[0]:
            # A socket of IPv4 may want the same port.
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
        sock.bind((host.partition("%")[0], port))  # the device is the scope
    except OSError:
        sock.close()
        raise
    return sock


def parse_dscp(given: int | str) -> int:
    text = str(given).strip().upper()
    number = _DSCP_NAMES.get(text, -1)
    with suppress(ValueError):
        number = int(text, 16 if text.startswith("0X") else 10)
    if number in range(_POINTS):
        return number
    meant = number >> _ECN_BITS
    hint = f"; as a TOS byte it would be DSCP {meant}" if meant in range(_POINTS) else ""
    raise ConfigError(
        f"{given!r} is not a DSCP: a number from 0 to 63, or a name such as EF, AF41 or CS5{hint}"
    )


def set_dscp(sock: socket.socket, dscp: int) -> None:
    """All that it sends. A socket of IPv6 may send IPv4 too."""
    if sock.family == socket.AF_INET6:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, dscp << _ECN_BITS)
    if sock.family == socket.AF_INET or system.MARKS_BOTH_VERSIONS:
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, dscp << _ECN_BITS)


def _open(address: SocketAddress) -> socket.socket:
    sock = socket.socket(
        socket.AF_INET6 if ":" in address[0] else socket.AF_INET, socket.SOCK_DGRAM
    )
    sock.setblocking(False)
    for option in system.BUFFER_OPTIONS:
        with suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, option, BUFFER_SIZE)
    return sock


def receive_buffer(sock: socket.socket) -> int:
    return sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // system.BUFFER_FACTOR


@cache
def warn_of_small_buffer(size: int) -> None:
    log.warning(
        "the system cut the receive buffer to %d KiB, so fast streams may lose packets here; "
        "raise it with: sysctl -w %s",
        size >> 10,
        system.buffer_setting(BUFFER_SIZE),
    )


def report_local_addresses(sock: socket.socket) -> bool:
    """Have a wildcard listener say which address each packet was sent to, where it can."""
    host = sock.getsockname()[0]
    if not hasattr(sock, "recvmsg"):
        return False
    if host == "::" and hasattr(socket, "IPV6_RECVPKTINFO"):
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
    elif host == "0.0.0.0" and system.IP_PKTINFO:
        sock.setsockopt(socket.IPPROTO_IP, system.IP_PKTINFO, 1)
    else:
        return False
    return True


def reply_from(received: list[tuple[int, int, bytes]]) -> tuple[tuple[int, int, bytes], ...]:
    """Ancillary data that names the reply's source address, and leaves the route to the system.

    A link-local source keeps its interface, without which it means nothing.
    """
    return tuple(
        (level, kind, bytes(4) + info[4:] if level == socket.IPPROTO_IP else _unrouted(info))
        for level, kind, info in received
    )


def _unrouted(info: bytes) -> bytes:
    return info if info[:2] == b"\xfe\x80" else info[:16] + bytes(4)


def listening_or_joining(address: SocketAddress, options: GroupOptions) -> socket.socket:
    """On any address. If that is a group, it joins it. Raises ConfigError."""
    group, port = address[:2]
    if not is_group(group):
        return listening_on(address)
    if not system.CAN_JOIN:
        raise ConfigError(f"only Linux can join {group}; listen on an address of this machine")
    v6 = ":" in group
    number = interface_number(options.via) or (address[3] if v6 else 0)
    if v6 and not number and _is_link_local(group):
        raise ConfigError(f"every link has its own {group}; name an interface, as in ?via=eth1")
    sock = listening_on((group, port, 0, number) if v6 else address, shared=True)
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


def aim_at_group(sock: socket.socket, options: GroupOptions) -> None:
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
    with suppress(OSError), facing(group) as sock:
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
