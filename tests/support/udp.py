"""Plain sockets on loopback, which stand for the programs at a tunnel's ends."""

import socket
from contextlib import ExitStack, suppress
from functools import cache

ANY = "127.0.0.1:0"


@cache
def has_ipv6():
    try:
        with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sock:
            sock.bind(("::1", 0))
    except OSError:
        return False
    return True


def udp(port=0):
    sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
    try:
        sock.bind(("127.0.0.1", port))
    except OSError:
        sock.close()
        raise
    sock.settimeout(10)
    return sock


def name(sock):
    return "{}:{}".format(*sock.getsockname())


def address(text):
    host, port = text.split(":")
    return host, int(port)


def neighbours(count):
    """Sockets on consecutive ports."""
    while True:
        with ExitStack() as stack, suppress(OSError, OverflowError):
            first = stack.enter_context(udp())
            port = first.getsockname()[1]
            others = [stack.enter_context(udp(port + step)) for step in range(1, count)]
            stack.pop_all()
            return [first, *others]
