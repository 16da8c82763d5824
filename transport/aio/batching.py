"""Many packets a system call, where Linux offers it: UDP_SEGMENT out, and UDP_GRO in."""

import errno
import socket
import sys
from collections import deque
from contextlib import suppress
from itertools import islice

from ..address import Path, SocketAddress
from ..protocol.carrier import Datagram
from . import sockets

_UDP, _SEGMENT, _GRO = socket.IPPROTO_UDP, 103, 104
_MOST_SEGMENTS, _MOST_BYTES = 64, 65_000
_LARGEST = 65_535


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
        self._last = peer or Path(())  # most packets come from where the last one did

    def read(self, most: int) -> list[Datagram]:
        """What has arrived, up to about `most` packets."""
        sock, batch = self._socket, list[Datagram]()
        details: list[tuple[int, int, bytes]] = []
        for _ in range(most):
            try:
                if self._has_details:
                    data, details, _, remote = sock.recvmsg(_LARGEST, 96)
                else:
                    data, remote = sock.recvfrom(_LARGEST)
            except BlockingIOError:
                break
            except OSError:
                continue
            size = 0
            if details and details[0][0] == _UDP:
                size = int.from_bytes(details.pop(0)[2], sys.byteorder)
            path = (
                self._last
                if remote == self._last.remote and not details
                else self._path(remote, details)
            )
            if path and not size:
                batch.append((data, path))
            elif path:
                batch += [(data[at : at + size], path) for at in range(0, len(data), size)]
                if len(batch) >= most:
                    break
        return batch

    def _path(self, remote: SocketAddress, details: list[tuple[int, int, bytes]]) -> Path | None:
        if self._only:
            return self._only if remote[:2] == self._only.remote[:2] else None
        self._last = Path(remote, sockets.reply_from(details))
        return self._last


class Writer:
    def __init__(self, sock: socket.socket) -> None:
        self._socket = sock
        self._segment_below = _MOST_BYTES // 2 if _offers(sock, _SEGMENT, 0) else 0

    def write(self, queue: deque[Datagram]) -> int:
        """Send the first packet, and those that can share its call. Returns how many.

        Raises OSError, which is then about the first packet alone.
        """
        packet, path = queue[0]
        if len(queue) > 1 and 0 < len(packet) < self._segment_below and len(run := _run(queue)) > 1:
            segments = _UDP, _SEGMENT, len(packet).to_bytes(2, sys.byteorder)
            try:
                self._socket.sendmsg(run, (segments, *path.local), 0, path.remote)
                return len(run)
            except OSError as error:
                if error.errno in (errno.EINVAL, errno.EMSGSIZE):  # such packets need fragments
                    self._segment_below = len(packet)
                elif error.errno == errno.EIO:  # the device cannot
                    self._segment_below = 0
        if path.local:
            self._socket.sendmsg([packet], path.local, 0, path.remote)
        else:
            self._socket.sendto(packet, path.remote)
        return 1


def _run(queue: deque[Datagram]) -> list[bytes]:
    """Packets of one size to one place, of which the last may be shorter."""
    (first, path), run = queue[0], []
    size = len(first)
    for packet, to in islice(queue, min(_MOST_SEGMENTS, _MOST_BYTES // size)):
        if to != path or not 0 < len(packet) <= size:
            break
        run.append(packet)
        if len(packet) < size:
            break
    return run
