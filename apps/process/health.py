"""Whether this process works, and whether it is ready for traffic. Any thread may ask.

The event loop is asked only when someone wants to know, so an idle end is not woken for it.
"""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from threading import Event

from midaslink.fec.units import format_time

PATIENCE = 2.0
"""Seconds for the event loop to answer. By then its peers have taken it for silent."""


class Health:
    def __init__(self) -> None:
        self._running: tuple[asyncio.AbstractEventLoop, asyncio.Event] | None = None
        self._ready = False

    @contextmanager
    def running(self, stop: asyncio.Event) -> Iterator[None]:
        """Around all that the command does on the running loop."""
        self._running = asyncio.get_running_loop(), stop
        try:
            yield
        finally:
            self._running = None

    @contextmanager
    def ready(self) -> Iterator[None]:
        """While a server listens, or a client has a session."""
        self._ready = True
        try:
            yield
        finally:
            self._ready = False

    def why_stuck(self) -> str | None:
        """What only a restart would cure. It blocks for up to PATIENCE."""
        if not (running := self._running):
            return None
        answered = Event()
        with suppress(RuntimeError):  # the loop has just closed
            running[0].call_soon_threadsafe(answered.set)
            if not answered.wait(PATIENCE) and self._running:
                return f"the event loop has not answered in {format_time(PATIENCE)}"
        return None

    def why_unready(self) -> str | None:
        """A full server is ready: its clients' paths must still reach it."""
        if (running := self._running) and running[1].is_set():
            return "it is stopping"
        return self.why_stuck() if self._ready else "it is neither listening nor connected"


health = Health()
