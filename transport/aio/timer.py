"""A timer that is moved with every packet, which costs less on a descriptor than on the loop."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from math import inf
from typing import Protocol

from ..native import compiled
from .alarm import Alarm


class _TimerFile(Protocol):
    """Linux's timerfd, which only the C extension offers."""

    def fileno(self) -> int: ...

    def set(self, when: float, /) -> None: ...


class Timer:
    """It rings once, about a millisecond after the time that was last `set`. Infinity is never."""

    def __init__(self, callback: Callable[[], None]) -> None:
        self._callback, self._alarm, self._file = callback, Alarm(callback), _open_file()
        self.set = self._file.set if self._file else self._move_alarm
        if self._file:
            asyncio.get_running_loop().add_reader(self._file.fileno(), self._ring)

    def close(self) -> None:
        self.set(inf)
        if self._file:
            asyncio.get_running_loop().remove_reader(self._file.fileno())
        del self._file, self.set  # the descriptor closes with its last reference

    def _move_alarm(self, when: float, /) -> None:
        self._alarm.cancel()
        self._alarm.ring_by(max(when, 0))

    def _ring(self) -> None:
        self.set(inf)
        self._callback()


def _open_file() -> _TimerFile | None:
    make: Callable[[], _TimerFile] | None = getattr(compiled.extension, "TimerFile", None)
    with suppress(OSError):  # there may be no descriptor left
        return make() if make else None
    return None
