"""Waits for what a machine may lack for a while, and says so once."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Hashable
from typing import TypeVar

from .sockets.interfaces import UnavailableError

RETRY_EVERY = 1.0
"""Seconds."""

MAX_COMPLAINTS = 4096
"""Each is logged once. Past so many, they may be logged again."""

_T = TypeVar("_T")

log = logging.getLogger("midaslink")


class Once:
    """Warnings that would else be repeated for as long as their cause lasts."""

    def __init__(self) -> None:
        self._told: set[Hashable] = set()

    def __len__(self) -> int:
        return len(self._told)

    def is_new(self, about: Hashable) -> bool:
        """True the first time."""
        if about in self._told:
            return False
        if len(self._told) >= MAX_COMPLAINTS:
            self._told.clear()
        self._told.add(about)
        return True

    def warn(self, text: str) -> None:
        if self.is_new(text):
            log.warning("%s", text)


async def patiently(attempt: Callable[[], Awaitable[_T]]) -> _T:
    """The first result that is no UnavailableError."""
    complaints = Once()
    while True:
        try:
            return await attempt()
        except UnavailableError as error:
            complaints.warn(f"{error}; still trying")
        await asyncio.sleep(RETRY_EVERY)
