"""`--record`: writes what became of the open sessions' packets, a second at a time."""

import logging
import os
import sys
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from time import monotonic, time

from midaslink.fec import ConfigError
from midaslink.transport import Session
from midaslink.transport.aio.session import driver_of
from midaslink.transport.connection.statistics.counters import PacketRecord
from midaslink.transport.endpoint.address import Address
from midaslink.transport.recording.blocks import (
    FIRST_LINE,
    MAX_BLOCK_RECORDS,
    MAX_FILE,
    Label,
    blocks_of,
    pack_block,
)
from midaslink.transport.recording.tap import Take, Tap
from midaslink.transport.text import FilePath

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


class Ring:
    """Writes the file as a ring buffer, which keeps the latest and never outgrows its limit."""

    def __init__(self, path: FilePath) -> None:
        """It goes on in a recording that is there, and spares other files. Raises ConfigError."""
        try:
            if os.path.exists(path) and not os.path.isfile(path):
                raise ConfigError("it is not a plain file")
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            with ExitStack() as on_failure:
                self._file = on_failure.enter_context(open(descriptor, "r+b", buffering=0))
                self._lock()
                self._serial, self._at = self._find_the_end()
                on_failure.pop_all()
        except (OSError, ConfigError) as error:
            cause = getattr(error, "strerror", error)
            raise ConfigError(
                f"cannot record to {path}: {cause}; give another name, such as link.rec"
            ) from None

    def write(self, label: Label, records: Sequence[PacketRecord], began: float) -> None:
        """As `pack_block`. When it returns, a kill loses none of them. Raises OSError."""
        for start in range(0, len(records), MAX_BLOCK_RECORDS):
            block = pack_block(
                self._serial, label, records[start : start + MAX_BLOCK_RECORDS], began
            )
            if self._at + len(block) > MAX_FILE:
                self._file.truncate(self._at)
                self._at = len(FIRST_LINE)
            self._file.seek(self._at)
            if self._file.write(block) != len(block):
                raise OSError(None, "the disk is full")
            self._serial, self._at = self._serial + 1, self._at + len(block)

    def close(self) -> None:
        with suppress(OSError):
            os.fsync(self._file.fileno())
        self._file.close()

    def _lock(self) -> None:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise ConfigError("another program is recording to it") from None

    def _find_the_end(self) -> tuple[int, int]:
        """The next block's serial and place."""
        if not (data := self._file.read(MAX_FILE)):
            self._file.write(data := FIRST_LINE)
        found = blocks_of(data)
        return (found[-1].serial + 1, found[-1].end) if found else (0, len(FIRST_LINE))
