"""Opens UDP sockets, and hides how systems differ."""

import errno
import logging
import socket
import struct
import sys
from contextlib import suppress
from functools import cache
from ipaddress import ip_address

from midaslink.fec import ConfigError

from ..inputs.address import Address, SocketAddress
from ..inputs.dscp import traffic_class
from .interfaces import named
from .waiting import UnavailableError

BUFFER_SIZE = 4 << 20

_LINUX = sys.platform == "linux"
CAN_BIND_TO_DEVICE = _LINUX
_IP_PKTINFO = getattr(socket, "IP_PKTINFO", 8 if _LINUX else None)
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE, _SO_MEMINFO = 32, 33, 55  # Linux

_REMEDIES = {
    errno.EADDRINUSE: "stop what is using it, or choose another port",
    errno.EADDRNOTAVAIL: "give an address of this machine",
    errno.EACCES: "choose a port above 1023",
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
        if device and CAN_BIND_TO_DEVICE:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, device.encode())
        if port and sock.family == socket.AF_INET6 and "." not in address[0]:
            # A socket of IPv4 may want the same port.
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
        sock.bind((host.partition("%")[0], port))  # the device is the scope
    except OSError:
        sock.close()
        raise
    return sock


def mark(sock: socket.socket, dscp: int) -> None:
    """All that it sends. A socket of IPv6 may send IPv4 too."""
    if sock.family == socket.AF_INET6:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, traffic_class(dscp))
    if sock.family == socket.AF_INET or _LINUX:
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, traffic_class(dscp))


def _open(address: SocketAddress) -> socket.socket:
    sock = socket.socket(
        socket.AF_INET6 if ":" in address[0] else socket.AF_INET, socket.SOCK_DGRAM
    )
    sock.setblocking(False)
    forced = [_SO_SNDBUFFORCE, _SO_RCVBUFFORCE] * _LINUX
    for option in (socket.SO_SNDBUF, socket.SO_RCVBUF, *forced):
        with suppress(OSError):
            sock.setsockopt(socket.SOL_SOCKET, option, BUFFER_SIZE)
    return sock


def receive_buffer(sock: socket.socket) -> int:
    return sock.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // (2 if _LINUX else 1)


@cache
def warn_of_small_buffer(size: int) -> None:
    linux = f"net.core.rmem_max={BUFFER_SIZE} net.core.wmem_max={BUFFER_SIZE}"
    log.warning(
        "the system cut the receive buffer to %d KiB, so fast streams may lose packets here; "
        "raise it with: sysctl -w %s",
        size >> 10,
        linux if _LINUX else f"kern.ipc.maxsockbuf={2 * BUFFER_SIZE}",
    )


def report_local_addresses(sock: socket.socket) -> bool:
    """Have a wildcard listener say which address each packet was sent to, where it can."""
    host = sock.getsockname()[0]
    if not hasattr(sock, "recvmsg"):
        return False
    if host == "::" and hasattr(socket, "IPV6_RECVPKTINFO"):
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
    elif host == "0.0.0.0" and _IP_PKTINFO:
        sock.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)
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


def overflows(sock: socket.socket) -> int:
    """How many packets the system dropped because the receive buffer was full, where it tells."""
    return _memory(sock)[8]


def send_buffer_share(sock: socket.socket) -> float:
    """How full it is, where the system tells."""
    _, _, used, size, *_ = _memory(sock)
    return used / size if size else 0


def _memory(sock: socket.socket) -> tuple[int, ...]:
    if _LINUX:
        with suppress(OSError, struct.error):
            return struct.unpack("9I", sock.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 36))
    return (0,) * 9
