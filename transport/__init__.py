"""Two-way sessions that deliver messages by a deadline, for asyncio."""

from .aio.client import connect
from .aio.server import Server, serve
from .aio.session import Session
from .errors import ConnectError, RefusedError, SessionClosedError, SessionLostError
from .metrics.collector import Collector
from .protocol.inbox import Message
from .protocol.stats import Stats
from .relay import inject

__all__ = [
    "Collector",
    "ConnectError",
    "Message",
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
