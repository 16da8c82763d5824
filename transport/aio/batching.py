"""Many packets a system call, where Linux offers it: UDP_SEGMENT out, and UDP_GRO in.

Linux also tells when each packet came, which shows what waited while this process did not run.
"""

import errno
import socket
import sys
from contextlib import suppress
from math import inf
from mmap import ACCESS_COPY, mmap
from struct import Struct
from time import monotonic, time
from typing import NamedTuple

from ..inputs.address import Path, SocketAddress
from . import sockets

_UDP, _SEGMENT, _GRO = socket.IPPROTO_UDP, 103, 104
_MOST_SEGMENTS, _MOST_BYTES = 64, 65_000
_LARGEST = 65_535
_TIMESTAMP, _TIMEVAL = 29, Struct("ll")

FRESH = 0.003
"""Seconds. So short a wait is the event loop's usual, and is left to the allowance for timers."""

_Details = list[tuple[int, int, bytes]]


class Reading(NamedTuple):
    """Packets that came from one sender at about one time."""

    packets: list[bytes]
    path: Path
    age: float
    """Seconds for which they waited in the socket. Zero if fresh, or not known."""


def _offers(sock: socket.socket, option: int, value: int, level: int = _UDP) -> bool:
    if sys.platform == "linux":
        with suppress(OSError):
            sock.setsockopt(level, option, value)
            return True
    return False


class Reader:
    """Given a `peer`, it hears no one else."""

    def __init__(self, sock: socket.socket, peer: Path | None) -> None:
        self._socket, self._only = sock, peer
        wildcard = not peer and sockets.report_local_addresses(sock)
        self._dated = _offers(sock, _TIMESTAMP, 1, socket.SOL_SOCKET)
        self._has_details = _offers(sock, _GRO, 1) or wildcard or self._dated
        self._emptied_at = monotonic()
        # Its slices are bytes, and the pages that no packet reaches cost nothing.
        self._buffer = mmap(-1, _LARGEST, access=ACCESS_COPY)

    def read(self, most: int) -> list[Reading]:
        """What has arrived, up to about `most` packets. Each sender's are in order."""
        sock, buffer = self._socket, self._buffer
        batches: list[Reading] = []
        packets: list[bytes] = []
        details: _Details = []
        sender, age = None, inf if self._dated else 0
        while most > 0:
            most -= 1
            try:
                if self._has_details:
                    length, details, _, remote = sock.recvmsg_into((buffer,), 128)
                else:
                    length, remote = sock.recvfrom_into(buffer)
            except BlockingIOError:
                self._emptied_at = monotonic()
                break
            except OSError:
                continue
            came = details.pop(0)[2] if self._dated else b""
            if age and age - (its_age := self._age(came)) > FRESH:
                sender, age = None, its_age  # after a fresh one, all are fresh
            segment = details.pop(0)[2] if details and details[0][0] == _UDP else None
            if (remote, details) != sender:
                sender, packets = (remote, details), []
                if path := self._path(remote, details):
                    batches.append(Reading(packets, path, age))
            start, size = 0, int.from_bytes(segment, sys.byteorder) if segment else length
            while start + size < length:
                packets.append(buffer[start : (start := start + size)])
                most -= 1
            packets.append(buffer[start:length])
        return batches

    def _age(self, came: bytes) -> float:
        """The stamp is on the wall clock, which may have been set since."""
        seconds, microseconds = _TIMEVAL.unpack(came)
        age = min(time() - seconds - microseconds / 1e6, monotonic() - self._emptied_at)
        return age if age > FRESH else 0

    def _path(self, remote: SocketAddress, details: _Details) -> Path | None:
        if self._only:
            return self._only if remote[:2] == self._only.remote[:2] else None
        return Path(remote, sockets.reply_from(details) if details else ())


class Writer:
    def __init__(self, sock: socket.socket) -> None:
        self._socket = sock
        self._segment_below = _MOST_BYTES // 2 if _offers(sock, _SEGMENT, 0) else 0

    def write(self, packets: list[bytes], path: Path) -> int:
        """Send the first of these packets of one size, and as many more as fit the same call.

        Returns how many. Raises OSError, which is then about the first packet alone.
        """
        size = len(packets[0])
        if len(packets) > 1 and 0 < size < self._segment_below:
            some = packets[: min(_MOST_SEGMENTS, _MOST_BYTES // size)]
            segments = _UDP, _SEGMENT, size.to_bytes(2, sys.byteorder)
            try:
                self._socket.sendmsg(some, (segments, *path.local), 0, path.remote)
                return len(some)
            except OSError as error:
                if error.errno in (errno.EINVAL, errno.EMSGSIZE):  # such packets need fragments
                    self._segment_below = size
                elif error.errno == errno.EIO:  # the device cannot
                    self._segment_below = 0
        if path.local:
            self._socket.sendmsg(packets[:1], path.local, 0, path.remote)
        else:
            self._socket.sendto(packets[0], path.remote)
        return 1
