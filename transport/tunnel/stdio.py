"""Standard input and output as the ends of a route: how bytes are cut, and who may write."""

import logging
import re
from collections.abc import Callable, Hashable
from math import inf
from time import monotonic
from typing import NamedTuple

from ..aio.pipes import Outflow

TS_PACKET, _SYNC = 188, b"G"

LARGEST_DATAGRAM = 7 * TS_PACKET
"""Seven packets of MPEG-TS, as decoders expect."""

_IN_STEP = re.compile(rb"G.{187}G.{187}G", re.DOTALL)  # three sync bytes show where packets start

MAX_PIPED = 16 << 20
"""Bytes that may wait for a slow reader. Past that the oldest are dropped."""

HANDOVER = 1.0
"""Seconds for which the session that has the pipe must be silent before another gets it."""

log = logging.getLogger("midaslink")


class Pipes(NamedTuple):
    """For the routes without an address."""

    source: int
    open_sink: Callable[[], int]
    on_end: Callable[[OSError | None], None]
    """Called when the source has ended, or either has failed."""


class Cutter:
    """Cuts a stream of bytes into datagrams, so that a lost one takes only whole MPEG-TS packets.

    Every byte comes out, in order. What is not MPEG-TS passes as it comes.
    """

    def __init__(self) -> None:
        self.rest = b""
        """The start of a packet, which waits for its end."""
        self._in_step: bool | None = None
        self._passed = b""  # the last bytes that left out of step

    def cut(self, chunk: bytes, largest: int) -> list[bytes]:
        """Into datagrams of up to `largest` bytes, as far as one packet fits."""
        data, start, datagrams = self.rest + chunk, 0, []
        size = min(TS_PACKET * max(largest // TS_PACKET, 1), LARGEST_DATAGRAM)
        if self._in_step is None:  # a short text may start with the same letter
            self._in_step = len(data) >= TS_PACKET
        while start < len(data):
            if not (self._in_step and data.startswith(_SYNC, start)):
                end = start + self._stray(data[start : start + size + 2 * TS_PACKET], size)
            elif len(data) < start + TS_PACKET:
                break
            else:
                marks = data[start : min(start + size, len(data) + 1 - TS_PACKET) : TS_PACKET]
                end = start + TS_PACKET * (len(marks) - len(marks.lstrip(_SYNC)))
            if end > start:
                datagrams.append(data[start:end])
            start = end
        self.rest = data[start:]
        return datagrams

    def _stray(self, data: bytes, most: int) -> int:
        """How many bytes come before the next packet."""
        passed, length = self._passed, min(len(data), most)
        found = _IN_STEP.search(passed + data)
        ahead = found.start() - len(passed) if found else length
        ahead = ahead % TS_PACKET if ahead < 0 else ahead
        self._in_step = ahead < length
        self._passed = b"" if self._in_step else (passed + data[:length])[-2 * TS_PACKET :]
        return min(ahead, length)


class PipeEgress:
    """One session at a time has it, since two streams in one pipe would spoil both."""

    def __init__(self, descriptor: int, on_failure: Callable[[OSError], None]) -> None:
        self._outflow = Outflow(descriptor, on_failure, MAX_PIPED)
        self._owner: Hashable = None
        self._used_at = -inf

    @property
    def dropped(self) -> int:
        return self._outflow.dropped

    def write(self, writer: Hashable, datagrams: list[bytes]) -> bool:
        """Returns False if another writer has it."""
        now, dropped = monotonic(), self.dropped
        if writer != self._owner and now < self._used_at + HANDOVER:
            return False
        self._owner, self._used_at = writer, now
        self._outflow.write(datagrams)
        if self.dropped and not dropped:
            log.warning("the reader of standard output is far behind, so the oldest is dropped")
        return True

    def leave(self, writer: Hashable) -> None:
        if writer == self._owner:
            self._owner, self._used_at = None, -inf

    async def close(self) -> None:
        try:
            if left := await self._outflow.drain():
                log.warning("the reader of standard output left about %d bytes unread", left)
        finally:
            self._outflow.close()
