"""A UDP socket on the event loop."""

import asyncio
import errno
import socket
from collections import Counter, deque
from collections.abc import Callable
from functools import partial
from time import monotonic
from typing import ClassVar, NamedTuple

from ...connection.statistics.causes import Interval
from ...endpoint.address import Address, Peer
from ...endpoint.endpoint import Batch
from . import opening, system
from .batching import Send, reader_for, writer_for
from .interfaces import named

MAX_QUEUE = 65_536
"""Packets that may wait for the socket. Past that the oldest is dropped."""

CROWDED, FULL = 256, 4096
"""From the first number of waiting packets on, a sender that can wait does so. From the second, one
that cannot drops its messages."""

CLOGGED = 0.25
"""A share of the system's buffer. Packets that have a way out never take so much for long."""

_LINK_IS_DOWN = errno.ENETDOWN, errno.ENETUNREACH, errno.ENODEV, errno.ENXIO
_READS, _WRITES = 512, 256  # a turn of the loop; it reads more than a peer on the same loop writes

PAUSE_KEPT = 1.5
"""Seconds for which a long pause outlasts shorter ones. Every session looks once a second."""


class Pause(NamedTuple):
    """This process fell behind its sockets, as when it was stopped or starved of CPU."""

    interval: Interval
    overflowed: bool
    """Whether a socket's buffer could not hold all that came meanwhile."""


class Port:
    """Gives `receive` the packets that have arrived, a batch at a time, and queues what it sends.

    Given `only` one, it hears no one else. An error on one packet only loses that packet.
    """

    pauses: ClassVar[tuple[Pause, ...]] = ()
    """The newest, and before it a longer one if there was any. A pause harms all the sessions of a
    process, whichever socket shows it."""

    def __init__(
        self,
        sock: socket.socket,
        receive: Callable[[list[bytes], Peer], None],
        only: Peer | None = None,
        *,
        dials: bool = False,
        may_be_down: bool = False,
    ) -> None:
        """If it `dials`, its peers have no local address.

        If its link `may_be_down`, what cannot leave for that is not this machine's drop.
        """
        self._excused = _LINK_IS_DOWN if may_be_down else ()
        self.age = 0.0
        """Seconds for which the batch that is being received has waited in the socket."""
        self.address = named(Address.of(sock.getsockname()))
        self._socket, self._receive = sock, receive
        self._loop = asyncio.get_running_loop()
        self._writer = writer = writer_for(sock)
        self._queue: deque[Batch] = deque()
        self._queued = 0
        self.crowded = self.full = False
        self._closed = self._writing = False
        self._room = asyncio.Event()
        self._dropped: Counter[str] = Counter()
        self._overflows = 0  # as of the last pause, or the close
        self.send: Send = partial(writer.send, self._queue, self._enqueue)
        """Takes packets and their peer. They leave at once, unless others wait."""
        self._reader = reader_for(sock, only, dials=dials)
        self._loop.add_reader(sock.fileno(), self._read)

    @property
    def clogged(self) -> bool:
        """Whether packets that cannot leave fill much of the system's buffer. It costs a call."""
        return system.buffer_state(self._socket)[0] > CLOGGED

    async def wait_for_room(self) -> None:
        while self.crowded:
            self._room.clear()
            await self._room.wait()

    def dropped(self) -> Counter[str]:
        """What this machine dropped at this socket, by place. Any thread may ask."""
        overflows = max(system.buffer_state(self._socket)[1], self._overflows)
        return +Counter({**self._dropped, "receive_buffer": overflows})

    def warn_if_buffer_is_small(self) -> None:
        if (size := opening.receive_buffer(self._socket)) < opening.BUFFER_SIZE:
            opening.warn_of_small_buffer(size)

    def close(self) -> None:
        if self._closed:
            return
        self._write()
        self._overflows = system.buffer_state(self._socket)[1]
        self._dropped["send_queue"] += self._queued
        self._queue.clear()
        self._closed, self._writing, self._queued = True, False, 0
        self._review()
        self._loop.remove_reader(self._socket.fileno())
        self._loop.remove_writer(self._socket.fileno())
        self._socket.close()
        self._receive = lambda *_: None  # lets go of its owner
        self.send = lambda *_: None

    def _read(self) -> None:
        readings = self._reader.read(_READS)
        if readings and (longest := readings[0][2]):
            self._note_pause(longest, monotonic())
        for packets, peer, self.age in readings:
            self._receive(packets, peer)

    def _note_pause(self, seconds: float, now: float) -> None:
        before, self._overflows = self._overflows, system.buffer_state(self._socket)[1]
        kept = [each for each in Port.pauses if each.interval.until > now - PAUSE_KEPT]
        longer = [each for each in kept if each.interval.figure > seconds]
        pause = Pause(Interval(now - seconds, now, seconds), self._overflows > before)
        Port.pauses = (*longer[:1], pause)

    def _enqueue(self, packets: list[bytes], peer: Peer) -> None:
        if self._closed:
            return
        self._queue.append((packets, peer))
        self._queued += len(packets)
        if self._queued > MAX_QUEUE:
            self._dropped["send_queue"] += self._queued - MAX_QUEUE
            while self._queued > MAX_QUEUE:
                self._remove(min(len(self._queue[0][0]), self._queued - MAX_QUEUE))
        if not self._writing:
            self._write()
        self._review()

    def _remove(self, count: int) -> None:
        """From the first batch."""
        self._queued -= count
        packets = self._queue[0][0]
        if count == len(packets):
            self._queue.popleft()
        else:
            del packets[:count]

    def _write(self) -> None:
        queue, left = self._queue, _WRITES
        while queue and left > 0:
            try:
                done = self._writer.write(*queue[0])
            except BlockingIOError:
                break
            except OSError as error:
                done = 1
                if error.errno not in self._excused:
                    self._dropped["send_error"] += 1
            left -= done
            self._remove(done)
        if self._writing != bool(queue):
            self._writing = bool(queue)
            if queue:
                self._loop.add_writer(self._socket.fileno(), self._write)
            else:
                self._loop.remove_writer(self._socket.fileno())
        self._review()

    def _review(self) -> None:
        self.crowded, self.full = self._queued >= CROWDED, self._queued >= FULL
        if not self.crowded:
            self._room.set()
