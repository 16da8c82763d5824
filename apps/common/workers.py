"""Runs jobs on every core."""

import os
import signal
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from multiprocessing import get_context
from multiprocessing.pool import AsyncResult
from threading import Thread
from typing import TypeVar

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")

_PATIENCE = 2.0


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    def __init__(self) -> None:
        # Ctrl-C is the parent's to handle.
        self._pool = get_context("spawn").Pool(
            cores(), signal.signal, (signal.SIGINT, signal.SIG_IGN)
        )

    def map(
        self, work: Callable[[_Job], _Result], jobs: Iterable[_Job], ahead: int = 4
    ) -> Iterator[_Result]:
        """Results in order. Jobs are drawn only so many a core `ahead`, so they may be lazy."""
        running: deque[AsyncResult[_Result]] = deque()
        for job in jobs:
            running.append(self._pool.apply_async(work, (job,)))
            if len(running) >= ahead * cores():
                yield running.popleft().get()
        while running:
            yield running.popleft().get()

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        # A SIGTERM to the whole group kills workers that hold a lock which `terminate` waits for.
        ending = Thread(target=self._pool.terminate, daemon=True)
        ending.start()
        ending.join(_PATIENCE)
