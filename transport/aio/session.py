"""The session that users hold."""

import asyncio
from dataclasses import replace
from time import monotonic
from typing import Self

from midaslink.fec import Code

from ..session.errors import SessionClosedError, SessionLostError
from ..session.receiving.inbox import Message
from ..session.stats.counters import Stats
from ..session.stream import Stream
from .driver import Driver
from .interfaces import named

_SENDS_A_TURN = 32  # so that a loop of nothing but `send` lets timers and readers run


class Session:
    """One end of a two-way session, from `connect` or `serve`."""

    def __init__(self, driver: Driver) -> None:
        assert driver.connection.stream
        self._driver, self._stream = driver, driver.connection.stream
        self._inbox = self._stream.receiver.inbox

    @property
    def code(self) -> Code:
        return self._stream.terms.code

    @property
    def deadline(self) -> float:
        """In seconds."""
        return self._stream.terms.deadline

    @property
    def max_size(self) -> int:
        """The longest message, in bytes."""
        return self._stream.sender.max_size

    @property
    def peer(self) -> tuple[str, int]:
        """The other end's host and port."""
        return named(self._driver.connection.path.address)

    @property
    def stats(self) -> Stats:
        """A snapshot. It can still be read after the close."""
        dropped = sum((each() for each in self._driver.drops), +self._stream.counters.dropped)
        return replace(self._stream.stats(), dropped=dict(dropped))

    async def send(self, data: bytes | bytearray | memoryview) -> None:
        """Send one message now. Waits only while the session's queue is full.

        Raises FrameTooLargeError, after which the session goes on, or SessionClosedError.
        """
        data = _as_bytes(data)
        if self._stream.counters.sent % _SENDS_A_TURN == _SENDS_A_TURN - 1:
            await asyncio.sleep(0)
        if self._driver.port.crowded:
            await self._driver.port.wait_for_room()
        while wait := self._stream.wait_for(len(data), now := monotonic()):
            await asyncio.sleep(min(wait, 0.05))  # the session may end meanwhile
        self._stream.send([data], now)
        self._driver.flush()

    def send_nowait(self, data: bytes | bytearray | memoryview) -> bool:
        """As `send`, for callbacks. If the queue is full, this counts a drop and returns False."""
        data, now = _as_bytes(data), monotonic()
        if self._driver.port.full or self._stream.wait_for(len(data), now):
            self._stream.counters.dropped["full_queue"] += 1
            return False
        self._stream.send([data], now)
        self._driver.flush_soon()
        return True

    async def recv(self) -> Message:
        """The next message. Raises SessionClosedError once there will be no more."""
        if not self._inbox:
            await self._driver.until(lambda: self._inbox or self._stream.drained)
            if not self._inbox:
                raise self._stream.error()
        return self._inbox.take()

    async def close(self) -> None:
        """Cover the last messages, and agree the totals with the peer. Cancelled, it breaks off."""
        self._stream.close()
        try:
            self._driver.flush()
            await self._driver.until(lambda: False)
        finally:
            self._break_off()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Message:
        """Iteration stops at a clean close, and raises SessionLostError otherwise."""
        if self._inbox:
            return self._inbox.take()
        try:
            return await self.recv()
        except SessionLostError:
            raise
        except SessionClosedError:
            raise StopAsyncIteration from None

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None or issubclass(kind, Exception):
            await self.close()
        else:
            self._break_off()

    def _break_off(self) -> None:
        self._driver.abort("the session was broken off at this end")


def driver_of(session: Session) -> Driver:
    """For this package's own use, which must not add to the session's public members."""
    return session._driver


def stream_of(session: Session) -> Stream:
    return session._stream


def why_lost(session: Session) -> str | None:
    """The reason, if the session ended without a clean close."""
    outcome = session._stream.outcome
    return str(outcome) if isinstance(outcome, SessionLostError) else None


def _as_bytes(data: bytes | bytearray | memoryview) -> bytes:
    return data if type(data) is bytes else bytes(memoryview(data))
