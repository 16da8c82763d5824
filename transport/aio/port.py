"""A UDP socket on the event loop."""

import asyncio
import socket
from collections import Counter, deque
from collections.abc import Callable, Iterable

from ..address import Address, Path
from ..protocol.carrier import Datagram
from . import sockets

MAX_QUEUE = 65_536
"""Packets that may wait for the socket. Past that the oldest is dropped."""

CROWDED = 256
"""From this many waiting packets on, a sender that can wait does so. At 16 times as many, one that
cannot drops its messages."""

_READS, _WRITES = 512, 256  # a turn of the loop; it reads more than a peer on the same loop writes
_LARGEST = 65_535


class Port:
    """Gives `receive` the packets that have arrived, a batch at a time, and queues what it sends.

    Given a `peer`, it hears no one else. An error on one packet only loses that packet.
    """

    def __init__(
        self,
        sock: socket.socket,
        receive: Callable[[list[Datagram]], None],
        peer: Path | None = None,
    ) -> None:
        self.address = Address(*sock.getsockname()[:2])
        self._socket, self._receive = sock, receive
        self._loop = asyncio.get_running_loop()
        self._peer = peer
        self._wildcard = not peer and sockets.report_local_addresses(sock)
        self._queue: deque[Datagram] = deque()
        self._writing = False
        self._room = asyncio.Event()
        self._dropped: Counter[str] = Counter()
        self._overflows = 0  # as of the close
        self._loop.add_reader(sock.fileno(), self._read)

    @property
    def crowded(self) -> bool:
        return len(self._queue) >= CROWDED

    @property
    def full(self) -> bool:
        return len(self._queue) >= 16 * CROWDED

    async def wait_for_room(self) -> None:
        while self.crowded:
            self._room.clear()
            await self._room.wait()

    def dropped(self) -> Counter[str]:
        """What this machine dropped at this socket, by place. Any thread may ask."""
        overflows = max(sockets.overflows(self._socket), self._overflows)
        return +Counter({**self._dropped, "receive_buffer": overflows})

    def warn_if_buffer_is_small(self) -> None:
        if (size := sockets.receive_buffer(self._socket)) < sockets.BUFFER_SIZE:
            sockets.warn_of_small_buffer(size)

    def send(self, datagrams: Iterable[Datagram]) -> None:
        if self._closed:
            return
        self._queue.extend(datagrams)
        while len(self._queue) > MAX_QUEUE:
            self._queue.popleft()
            self._dropped["send_queue"] += 1
        if not self._writing:
            self._write()

    def close(self) -> None:
        if self._closed:
            return
        self._write()
        self._overflows = sockets.overflows(self._socket)
        self._dropped["send_queue"] += len(self._queue)
        self._queue.clear()
        self._room.set()
        self._loop.remove_reader(self._socket.fileno())
        self._loop.remove_writer(self._socket.fileno())
        self._socket.close()

    @property
    def _closed(self) -> bool:
        return self._socket.fileno() < 0

    def _read(self) -> None:
        sock, peer, batch = self._socket, self._peer, []
        for _ in range(_READS):
            try:
                if self._wildcard:
                    packet, details, _, remote = sock.recvmsg(_LARGEST, 64)
                    batch.append((packet, Path(remote, sockets.reply_from(details))))
                else:
                    packet, remote = sock.recvfrom(_LARGEST)
                    if not peer:
                        batch.append((packet, Path(remote)))
                    elif remote[:2] == peer.remote[:2]:
                        batch.append((packet, peer))
            except BlockingIOError:
                break
            except OSError:
                continue
        if batch:
            self._receive(batch)

    def _write(self) -> None:
        queue = self._queue
        for _ in range(min(len(queue), _WRITES)):
            try:
                self._send(*queue[0])
            except BlockingIOError:
                break
            except OSError:
                self._dropped["send_error"] += 1
            queue.popleft()
        if self._writing != bool(queue):
            self._writing = bool(queue)
            if queue:
                self._loop.add_writer(self._socket.fileno(), self._write)
            else:
                self._loop.remove_writer(self._socket.fileno())
        if not self.crowded:
            self._room.set()

    def _send(self, packet: bytes, path: Path) -> None:
        if path.local:
            self._socket.sendmsg([packet], path.local, 0, path.remote)
        else:
            self._socket.sendto(packet, path.remote)
