"""The latest frames, from which every browser helps itself. A browser has no queue of its own."""

import json
from collections import deque
from threading import Condition
from typing import Any

from .codec import REFRESH

KEPT = REFRESH + 1
"""Enough for a browser that is new, or has fallen behind, to build a whole picture."""


class Reel:
    """For any thread."""

    def __init__(self) -> None:
        self._frames: deque[str] = deque(maxlen=KEPT)
        self._count = 0
        self._added = Condition()

    def add(self, frame: dict[str, Any]) -> None:
        text = json.dumps(frame)
        with self._added:
            self._frames.append(text)
            self._count += 1
            self._added.notify_all()

    def after(self, seen: int, patience: float) -> tuple[int, list[str]]:
        """How many frames there have been, and as JSON those that are kept of the unseen ones."""
        with self._added:
            self._added.wait_for(lambda: self._count != seen, patience)
            unseen = self._count - seen if seen <= self._count else KEPT
            return self._count, list(self._frames)[-unseen:] if unseen else []
