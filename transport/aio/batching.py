"""Many packets a system call, where Linux offers it: UDP_SEGMENT out, and UDP_GRO in."""

import errno
import socket
import sys
from contextlib import suppress
from mmap import ACCESS_COPY, mmap

from ..inputs.address import Path, SocketAddress
from ..session.carrier import Batch
from . import sockets

_UDP, _SEGMENT, _GRO = socket.IPPROTO_UDP, 103, 104
_MOST_SEGMENTS, _MOST_BYTES = 64, 65_000
_LARGEST = 65_535

_Details = list[tuple[int, int, bytes]]


def _offers(sock: socket.socket, option: int, value: int) -> bool:
    if sys.platform == "linux":
        with suppress(OSError):
            sock.setsockopt(_UDP, option, value)
            return True
    return False


class Reader:
    """Given a `peer`, it hears no one else."""

    def __init__(self, sock: socket.socket, peer: Path | None) -> None:
        self._socket, self._only = sock, peer
        wildcard = not peer and sockets.report_local_addresses(sock)
        self._has_details = _offers(sock, _GRO, 1) or wildcard
        # Its slices are bytes, and the pages that no packet reaches cost nothing.
        self._buffer = mmap(-1, _LARGEST, access=ACCESS_COPY)

    def read(self, most: int) -> list[Batch]:
        """What has arrived, up to about `most` packets. Each sender's are in order."""
        sock, buffer = self._socket, self._buffer
        batches: list[Batch] = []
        packets: list[bytes] = []
        details: _Details = []
        sender = None
        while most > 0:
            most -= 1
            try:
                if self._has_details:
                    length, details, _, remote = sock.recvmsg_into((buffer,), 96)
                else:
                    length, remote = sock.recvfrom_into(buffer)
            except BlockingIOError:
                break
            except OSError:
                continue
            segment = details.pop(0)[2] if details and details[0][0] == _UDP else None
            if (remote, details) != sender:
                sender, packets = (remote, details), []
                if path := self._path(remote, details):
                    batches.append((packets, path))
            start, size = 0, int.from_bytes(segment, sys.byteorder) if segment else length
            while start + size < length:
                packets.append(buffer[start : (start := start + size)])
                most -= 1
            packets.append(buffer[start:length])
        return batches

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
