"""Two-way sessions that deliver messages by a deadline, for asyncio."""

from .aio.client import connect
from .aio.server import Server, serve
from .aio.session import Session
from .metrics.collector import Collector
from .netem.relay import inject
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
