"""Warnings that would else be repeated for as long as their cause lasts."""

import logging
from collections.abc import Hashable

log = logging.getLogger("midaslink")


class Once:
    def __init__(self, limit: int) -> None:
        """Past `limit` different ones, they may be logged again."""
        self._limit = limit
        self._told: set[Hashable] = set()

    def __len__(self) -> int:
        return len(self._told)

    def is_new(self, about: Hashable) -> bool:
        """True the first time."""
        if about in self._told:
            return False
        if len(self._told) >= self._limit:
            self._told.clear()
        self._told.add(about)
        return True

    def warn(self, text: str) -> None:
        if self.is_new(text):
            log.warning("%s", text)
