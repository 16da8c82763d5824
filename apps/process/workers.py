"""Runs jobs on every core."""

import logging
import os
import signal
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from multiprocessing import get_context
from multiprocessing.pool import AsyncResult
from multiprocessing.sharedctypes import Synchronized
from threading import Thread
from typing import TypeVar

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")

_EXIT_TIMEOUT = 2.0
_POLL_INTERVAL = 0.2  # seconds from one look at the workers' progress to the next

_progress: "Synchronized[float] | None" = None  # in a worker


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def report(step: float) -> None:
    """For a job to say that it has come so much further."""
    if _progress:
        with _progress.get_lock():
            _progress.value += step


def _start(progress: "Synchronized[float]") -> None:
    global _progress
    _progress = progress
    logging.disable(logging.WARNING)  # each simulated session would tell its packet size
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle


class Workers:
    def __init__(self) -> None:
        context = get_context("spawn")
        self._progress, self._told = context.Value("d"), 0.0
        self._pool = context.Pool(cores(), _start, (self._progress,))

    def map(
        self,
        work: Callable[[_Job], _Result],
        jobs: Iterable[_Job],
        ahead: int = 4,
        advance: Callable[[float], None] = lambda _: None,
    ) -> Iterator[_Result]:
        """Results in order. Jobs are drawn only so many a core `ahead`, so they may be lazy.

        `advance` hears of the steps that jobs `report` while they run.
        """
        running: deque[AsyncResult[_Result]] = deque()
        for job in jobs:
            running.append(self._pool.apply_async(work, (job,)))
            if len(running) >= ahead * cores():
                yield self._wait_for(running.popleft(), advance)
        while running:
            yield self._wait_for(running.popleft(), advance)

    def _wait_for(self, job: AsyncResult[_Result], advance: Callable[[float], None]) -> _Result:
        while True:
            job.wait(_POLL_INTERVAL)
            ready = job.ready()
            done = self._progress.get_obj().value  # without the lock, which a dead worker may hold
            advance(done - self._told)
            self._told = done
            if ready:
                return job.get()

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        # A SIGTERM to the whole group kills workers that hold a lock which `terminate` waits for.
        ending = Thread(target=self._pool.terminate, daemon=True)
        ending.start()
        ending.join(_EXIT_TIMEOUT)
