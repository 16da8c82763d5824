"""Runs one connection on a port."""

import asyncio
import logging
from collections import Counter
from collections.abc import Callable
from math import inf
from time import monotonic
from typing import Protocol

from ..inputs.address import Path
from ..metrics.collector import Collector, watch_stream
from ..session.carrier import Connection
from ..session.errors import ConnectError, SessionLostError
from . import pauses
from .alarm import Alarm

log = logging.getLogger("midaslink")


class Outlet(Protocol):
    """A port, or a client's several."""

    @property
    def crowded(self) -> bool: ...

    @property
    def full(self) -> bool: ...

    @property
    def clogged(self) -> bool: ...

    async def wait_for_room(self) -> None: ...

    def dropped(self) -> Counter[str]: ...

    @property
    def send(self) -> Callable[[list[bytes], Path], None]: ...


class Driver:
    """After anything has happened to the connection, `flush` sends, wakes and sets the timer."""

    def __init__(
        self,
        connection: Connection,
        port: Outlet,
        on_end: Callable[[], None],
        metrics: Collector | None,
    ) -> None:
        self.connection, self.port = connection, port
        self.ended = self._flush_is_due = False
        self.reader: Callable[[], None] | None = None
        """Called at each flush, to take messages without the detour through a task."""
        self.drops: list[Callable[[], Counter[str]]] = [port.dropped]
        """The sockets whose drops are the session's."""
        self._on_end, self.metrics = on_end, metrics
        self._retire: Callable[[], None] | None = None
        self._alarm, self._pauses = Alarm(self.flush), pauses.recent
        self._waiters: list[tuple[Callable[[], object], asyncio.Future[None]]] = []

    def flush_soon(self) -> None:
        """Once for all that happens in this turn of the loop."""
        if not self._flush_is_due:
            self._flush_is_due = True
            asyncio.get_running_loop().call_soon(self.flush)

    def flush(self) -> None:
        self._flush_is_due = False
        if self.ended:
            return
        connection = self.connection
        if not self._retire or self._pauses is not pauses.recent:
            self._inform()
        try:
            for packets, path in connection.poll(monotonic()):
                self.port.send(packets, path)
            if self.reader:
                self.reader()
        except Exception as error:  # with no timer set again, the session would stay for ever
            log.exception("a session failed; please report this")
            connection.failure = ConnectError(repr(error))
            if connection.stream:
                connection.stream.outcome = SessionLostError(repr(error))
            self._end()
            return
        if (wake_at := connection.wake_at) == inf:
            self._end()
        else:
            self._alarm.set(wake_at)
            self._wake()

    def abort(self, reason: str) -> None:
        """End now, and tell the peer if the session was open."""
        if self.connection.stream:
            self.connection.stream.lose(reason, monotonic())
            self.flush()
        if not self.ended:
            self._end()

    async def until(self, condition: Callable[[], object]) -> None:
        """Wait until the condition holds or the connection has ended."""
        while not (self.ended or condition()):
            waiter = condition, asyncio.get_running_loop().create_future()
            self._waiters.append(waiter)
            try:
                await waiter[1]
            finally:
                self._waiters.remove(waiter)

    def _wake(self) -> None:
        for condition, future in self._waiters:
            if not future.done() and (self.ended or condition()):
                future.set_result(None)

    def _inform(self) -> None:
        """Show an open session to the metrics, and tell it when this process fell behind."""
        if not (stream := self.connection.stream):
            return
        self._retire = self._retire or watch_stream(self.metrics, stream)
        known, self._pauses = self._pauses, pauses.recent
        for pause in self._pauses:
            if pause not in known:
                stream.paused(*pause)

    def _end(self) -> None:
        self.ended = True
        self._alarm.cancel()
        self._wake()
        self._on_end()
        del self._alarm, self._on_end  # their cycles would hold the codec until a full collection
        if self._retire:
            self._retire()
