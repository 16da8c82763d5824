"""Sessions that deliver messages by a deadline, for asyncio. Start at connection/connection.py."""

from typing import TYPE_CHECKING

from .aio.client import connect
from .aio.server import Server, serve
from .aio.session import Session
from .connection.errors import ConnectError, RefusedError, SessionClosedError, SessionLostError
from .connection.receiving.reorder_buffer import Message
from .connection.statistics.counters import PathStats, Stats
from .metrics.collector import Collector

__all__ = [
    "Collector",
    "ConnectError",
    "Message",
    "PathStats",
    "RefusedError",
    "Server",
    "Session",
    "SessionClosedError",
    "SessionLostError",
    "Stats",
    "connect",
    "inject",
    "serve",
]

if TYPE_CHECKING:
    from .netem.relay import inject
else:

    def __getattr__(name: str) -> object:
        """The injector brings its grammar and every trace reader, so it loads only when used."""
        if name != "inject":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from .netem.relay import inject

        return inject

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
