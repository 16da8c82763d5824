"""`--record`: writes what became of the open sessions' packets, a second at a time."""

import logging
from concurrent.futures import Future, ThreadPoolExecutor
from time import monotonic, time

from midaslink.transport import Session
from midaslink.transport.aio.session import driver_of
from midaslink.transport.endpoint.address import Address
from midaslink.transport.files.text import FilePath
from midaslink.transport.recording.blocks import Ring
from midaslink.transport.recording.tap import Take, Tap

SAVE_EVERY = 1.0
"""Seconds between writes, and so the most that a kill loses."""

MAX_WAITING = 4096
"""Blocks of ended sessions that may wait for a slow disk. Further ones are lost."""

log = logging.getLogger("midaslink")


class Recorder:
    """A thread does the writing, so that a slow disk delays no packet."""

    def __init__(self, path: FilePath) -> None:
        """Raises ConfigError."""
        self._ring, self._thread = Ring(path), ThreadPoolExecutor(1)
        self._open: dict[Session, Tap] = {}
        self._waiting: list[Take] = []
        self._writing: Future[None] | None = None
        self._failing = False

    def add(self, session: Session) -> None:
        peer = str(Address(*session.peer))
        self._open[session] = Tap(driver_of(session).connection, peer, time(), monotonic())

    def remove(self, session: Session) -> None:
        self._waiting += self._open.pop(session).take(monotonic())
        del self._waiting[MAX_WAITING:]

    def save(self) -> None:
        """Call this every SAVE_EVERY seconds."""
        if not self._writing or self._writing.done():
            takes, self._waiting = self._waiting, []
            takes += (take for each in self._open.values() for take in each.take(monotonic()))
            self._writing = self._thread.submit(self._write, takes)

    def close(self) -> None:
        self._thread.shutdown()
        self._write(self._waiting)
        self._ring.close()

    def _write(self, takes: list[Take]) -> None:
        try:
            for take in takes:
                self._ring.write(*take)
                self._failing = False
        except OSError as error:
            if not self._failing:
                log.warning("cannot write the recording: %s; the session goes on", error.strerror)
            self._failing = True
