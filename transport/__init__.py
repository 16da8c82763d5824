"""Two-way sessions that deliver messages by a deadline, for asyncio."""

from typing import TYPE_CHECKING

from .aio.client import connect
from .aio.server import Server, serve
from .aio.session import Session
from .metrics.collector import Collector
from .session.errors import ConnectError, RefusedError, SessionClosedError, SessionLostError
from .session.receiving.inbox import Message
from .session.stats.counters import Stats
from .session.stats.paths import PathStats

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
