"""The socket options that any system may lack. linux.py says what each name is for."""

import socket

CAN_BIND_TO_DEVICE = CAN_JOIN = MARKS_BOTH_VERSIONS = False
BUFFER_OPTIONS: tuple[int, ...] = socket.SO_SNDBUF, socket.SO_RCVBUF
BUFFER_FACTOR = 1
IP_PKTINFO: int | None = getattr(socket, "IP_PKTINFO", None)


def buffer_setting(size: int) -> str:
    return f"kern.ipc.maxsockbuf={2 * size}"


def offers(sock: socket.socket, level: int, option: int, value: int) -> bool:
    return False


def buffer_state(sock: socket.socket) -> tuple[float, int]:
    return 0, 0
