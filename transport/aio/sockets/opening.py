"""Opens UDP sockets, and sets them up."""

import errno
import logging
import socket
from contextlib import suppress
from functools import cache
from ipaddress import ip_address

from midaslink.fec import ConfigError

from ...endpoint.address import Address, SocketAddress
from . import system
from .interfaces import UnavailableError, named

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


def mark(sock: socket.socket, dscp: int) -> None:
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
