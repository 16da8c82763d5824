"""Runs jobs on every core, with a progress bar on a terminal."""

import os
import signal
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from multiprocessing import get_context
from multiprocessing.pool import AsyncResult
from time import monotonic
from typing import TypeVar

from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

from .results import console

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")

_LINE_EVERY = 10.0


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
        self._pool.terminate()
        self._pool.join()


@contextmanager
def progress(title: str, total: float, *, quiet: bool) -> Iterator[Callable[[float], None]]:
    """Gives a function that takes each step's size. Off a terminal it prints a few lines."""
    screen, done, printed = console(stderr=True), 0.0, monotonic()
    columns = title, BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    hidden = quiet or not screen.is_terminal
    with Progress(
        *columns, console=screen, transient=True, disable=hidden, refresh_per_second=2
    ) as bar:
        task = bar.add_task("", total=total)

        def advance(step: float) -> None:
            nonlocal done, printed
            bar.update(task, completed=(done := done + step))
            if hidden and not quiet and monotonic() > printed + _LINE_EVERY:
                printed = monotonic()
                screen.print(f"{title}: {done / total:.0%}")

        yield advance
