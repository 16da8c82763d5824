"""Many packets a system call, where Linux offers it: UDP_SEGMENT out, and UDP_GRO in. The twins in
C add sendmmsg and recvmmsg, which Python lacks.

Linux also tells when each packet came, which shows what waited while this process did not run.
"""

import errno
import socket
import sys
from collections.abc import Callable, Sized
from contextlib import suppress
from functools import partial
from itertools import takewhile
from math import inf
from mmap import ACCESS_COPY, mmap
from struct import Struct
from time import monotonic, time

from ...endpoint.address import Peer, SocketAddress
from ...native import compiled
from . import system
from .opening import reply_from, report_local_addresses

_UDP, _SEGMENT, _GRO = socket.IPPROTO_UDP, 103, 104
_MOST_SEGMENTS, _MOST_BYTES = 64, 65_000
_LARGEST = 65_535
_TIMESTAMP, _TIMEVAL = 29, Struct("ll")

FRESH = 0.003
"""Seconds. So short a wait is the event loop's usual, and is left to the allowance for timers."""

Send = Callable[[list[bytes], Peer], None]

_Details = list[tuple[int, int, bytes]]
_PeerOf = Callable[[SocketAddress, _Details], Peer | None]

Reading = tuple[list[bytes], Peer, float]
"""Packets that came from one sender at about one time, and the seconds for which they waited in the
socket. That is zero if they are fresh, or if it is not known."""


def reader_for(sock: socket.socket, only: Peer | None, *, dials: bool = False) -> "Reader":
    """Given `only` one, it hears no one else. One that `dials` leaves its address to the system."""
    wildcard = not (only or dials) and report_local_addresses(sock)
    dated = system.offers(sock, socket.SOL_SOCKET, _TIMESTAMP, 1)
    batched = system.offers(sock, _UDP, _GRO, 1)
    return Reader(sock, partial(_peer, only), dated, batched or wildcard or dated)


def writer_for(sock: socket.socket) -> "Writer":
    return Writer(sock, system.offers(sock, _UDP, _SEGMENT, 0))


def _peer(only: Peer | None, remote: SocketAddress, details: _Details) -> Peer | None:
    if only:
        return only if remote[:2] == only.remote[:2] else None
    return Peer(remote, reply_from(details) if details else ())


@compiled
class Reader:
    def __init__(self, sock: socket.socket, peer_of: _PeerOf, dated: bool, detailed: bool) -> None:
        """Packets for which `peer_of` gives None are dropped."""
        self._socket, self._peer_of = sock, peer_of
        self._dated, self._has_details = dated, detailed
        self._emptied_at = monotonic()
        # Its slices are bytes, and the pages that no packet reaches cost nothing.
        self._buffer = mmap(-1, _LARGEST, access=ACCESS_COPY)

    def read(self, most: int, /) -> list[Reading]:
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
            came = details[0][2] if self._dated else b""
            # A 32-bit libc may repeat the time in 64 bits.
            details = [each for each in details if each[0] != socket.SOL_SOCKET]
            if age and age - (its_age := self._age(came)) > FRESH:
                sender, age = None, its_age  # after a fresh one, all are fresh
            segment = details.pop(0)[2] if details and details[0][0] == _UDP else None
            if (remote, details) != sender:
                sender, packets = (remote, details), []
                if peer := self._peer_of(remote, details):
                    batches.append((packets, peer, age))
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


@compiled
class Writer:
    def __init__(self, sock: socket.socket, can_segment: bool) -> None:
        self._socket = sock
        self._segment_below = _MOST_BYTES // 2 if can_segment else 0

    def send(self, waiting: Sized, enqueue: Send, packets: list[bytes], peer: Peer, /) -> None:
        """Write them now, unless others are `waiting`. `enqueue` gets a copy of the rest."""
        sent = 0
        if packets and not waiting:
            with suppress(OSError):  # whoever empties the queue meets it again
                sent = self.write(packets, peer)
        if sent < len(packets):
            enqueue(packets[sent:], peer)

    def write(self, packets: list[bytes], peer: Peer, /) -> int:
        """Send the first of these packets, and as many more as fit the same call.

        Returns how many. Raises OSError, which is then about the first packet alone.
        """
        size = len(packets[0])
        if len(packets) > 1 and len(packets[1]) == size and 0 < size < self._segment_below:
            most = min(_MOST_SEGMENTS, _MOST_BYTES // size)
            some = list(takewhile(lambda each: len(each) == size, packets[:most]))
            segments = _UDP, _SEGMENT, size.to_bytes(2, sys.byteorder)
            try:
                self._socket.sendmsg(some, (segments, *peer.local), 0, peer.remote)
                return len(some)
            except OSError as error:
                if error.errno in (errno.EINVAL, errno.EMSGSIZE):  # such packets need fragments
                    self._segment_below = size
                elif error.errno == errno.EIO:  # the device cannot
                    self._segment_below = 0
        if peer.local:
            self._socket.sendmsg(packets[:1], peer.local, 0, peer.remote)
        else:
            self._socket.sendto(packets[0], peer.remote)
        return 1
