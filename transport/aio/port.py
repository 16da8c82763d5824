"""A UDP socket on the event loop."""

import asyncio
import socket
from collections import Counter, deque
from collections.abc import Callable, Iterable

from ..address import Address, Path
from ..protocol.carrier import Datagram
from . import sockets
from .batching import Reader, Writer

MAX_QUEUE = 65_536
"""Packets that may wait for the socket. Past that the oldest is dropped."""

CROWDED = 256
"""From this many waiting packets on, a sender that can wait does so. At 16 times as many, one that
cannot drops its messages."""

_READS, _WRITES = 512, 256  # a turn of the loop; it reads more than a peer on the same loop writes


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
        self._reader, self._writer = Reader(sock, peer), Writer(sock)
        self._queue: deque[Datagram] = deque()
        self._closed = self._writing = self._write_is_due = False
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

    def send_soon(self, datagram: Datagram) -> None:
        """With all else that this turn of the loop gives, so that they share system calls."""
        if self._write_is_due and len(self._queue) < CROWDED:
            self._queue.append(datagram)
        elif self._writing or self._write_is_due:
            self.send([datagram])
        elif not self._closed:
            self._queue.append(datagram)
            self._write_is_due = True
            self._loop.call_soon(self._write)

    def close(self) -> None:
        if self._closed:
            return
        self._write()
        self._overflows = sockets.overflows(self._socket)
        self._dropped["send_queue"] += len(self._queue)
        self._queue.clear()
        self._closed, self._writing, self._write_is_due = True, False, False
        self._room.set()
        self._loop.remove_reader(self._socket.fileno())
        self._loop.remove_writer(self._socket.fileno())
        self._socket.close()
        self._receive = lambda _: None  # lets go of its owner

    def _read(self) -> None:
        if batch := self._reader.read(_READS):
            self._receive(batch)

    def _write(self) -> None:
        self._write_is_due = False
        queue, left = self._queue, _WRITES
        while queue and left > 0:
            try:
                done = self._writer.write(queue)
            except BlockingIOError:
                break
            except OSError:
                self._dropped["send_error"] += (done := 1)
            left -= done
            for _ in range(done):
                queue.popleft()
        if self._writing != bool(queue):
            self._writing = bool(queue)
            if queue:
                self._loop.add_writer(self._socket.fileno(), self._write)
            else:
                self._loop.remove_writer(self._socket.fileno())
        if len(queue) < CROWDED and not self._room.is_set():
            self._room.set()
