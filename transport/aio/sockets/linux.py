"""The socket options that only Linux has, or has in its own way."""

import socket
import struct
from contextlib import suppress

CAN_BIND_TO_DEVICE = CAN_JOIN = True
MARKS_BOTH_VERSIONS = True
"""Whether a socket of IPv6 takes a DSCP for the IPv4 that it sends."""

BUFFER_OPTIONS: tuple[int, ...] = socket.SO_SNDBUF, socket.SO_RCVBUF, 32, 33
"""With SO_SNDBUFFORCE and SO_RCVBUFFORCE, by which root may pass the system's limit."""

BUFFER_FACTOR = 2
"""It reports twice the size that was set."""

IP_PKTINFO: int | None = getattr(socket, "IP_PKTINFO", 8)

_SO_MEMINFO, _MEMINFO = 55, struct.Struct("9I")


def buffer_setting(size: int) -> str:
    """For sysctl, so that a buffer may have this size."""
    return f"net.core.rmem_max={size} net.core.wmem_max={size}"


def offers(sock: socket.socket, level: int, option: int, value: int) -> bool:
    """Sets one of the options for batches and time stamps, if this kernel has it."""
    with suppress(OSError):
        sock.setsockopt(level, option, value)
        return True
    return False


def buffer_state(sock: socket.socket) -> tuple[float, int]:
    """How full the send buffer is, and how many packets the receive buffer had no room for."""
    with suppress(OSError, struct.error):
        info = _MEMINFO.unpack(sock.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size))
        return info[2] / max(info[3], 1), info[8]
    return 0, 0
