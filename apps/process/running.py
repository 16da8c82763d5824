"""Runs a command's coroutine, and turns Ctrl-C and SIGTERM into a request to finish."""

import asyncio
import gc
import signal
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager, suppress
from typing import Any, TypeVar

import click

from .health import health

_T = TypeVar("_T")

try:
    from uvloop import new_event_loop
except ImportError:
    from asyncio import SelectorEventLoop as new_event_loop  # type: ignore[assignment]


def run(main: Callable[[asyncio.Event], Coroutine[Any, Any, _T]]) -> _T:
    """The first signal sets the event that `main` is given. The second cancels it."""

    async def supervised() -> _T:
        stop = asyncio.Event()
        task = asyncio.create_task(main(stop))
        for number in (signal.SIGINT, signal.SIGTERM):
            with suppress(NotImplementedError):
                asyncio.get_running_loop().add_signal_handler(
                    number, lambda: task.cancel() if stop.is_set() else stop.set()
                )
        with health.running(stop):
            return await task

    gc.freeze()  # or each full collection walks all the modules, and stalls the loop
    with asyncio.Runner(loop_factory=new_event_loop) as runner:
        try:
            return runner.run(supervised())
        except asyncio.CancelledError:
            raise click.Abort from None


async def unless_stopped(work: Coroutine[Any, Any, _T], stop: asyncio.Event) -> _T | None:
    """The work's result, or None if `stop` was set first, which cancels it."""
    task, stopping = asyncio.create_task(work), asyncio.create_task(stop.wait())
    try:
        await asyncio.wait([task, stopping], return_when=asyncio.FIRST_COMPLETED)
    finally:
        task.cancel()
        stopping.cancel()
        await asyncio.wait([task, stopping])
    return None if task.cancelled() else task.result()


@asynccontextmanager
async def every(seconds: float, action: Callable[[], object]) -> AsyncIterator[None]:
    async def repeat() -> None:
        while True:
            await asyncio.sleep(seconds)
            action()

    task = asyncio.create_task(repeat())
    try:
        yield
    finally:
        task.cancel()
