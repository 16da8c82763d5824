"""What a machine may lack for a while, as at boot: a name, an address, an interface or a route."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

from midaslink.fec import ConfigError

from .once import Once

RETRY_EVERY = 1.0
"""Seconds."""

MAX_COMPLAINTS = 64
"""Each is logged once. Past so many, they may be logged again."""

_T = TypeVar("_T")


class UnavailableError(ConfigError):
    """The setting is well formed, and may work later."""


async def patiently(attempt: Callable[[], Awaitable[_T]]) -> _T:
    """The first result that is no UnavailableError."""
    complaints = Once(MAX_COMPLAINTS)
    while True:
        try:
            return await attempt()
        except UnavailableError as error:
            complaints.warn(f"{error}; still trying")
        await asyncio.sleep(RETRY_EVERY)
