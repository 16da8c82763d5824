"""Runs the five ways side by side, and shows them as they go."""

import asyncio
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from rich.console import Console
from rich.live import Live
from rich.text import Text

from midaslink.apps.process.running import every, run
from midaslink.transport import Collector

from . import board
from .course import Course
from .invocation import own_command
from .testbed.stalls import Stalls
from .verdict import Score, verdict
from .ways import Way, five_ways

REDRAW_EVERY = 0.4
"""Seconds. Drawing holds up the packets for a few milliseconds."""


class Tour:
    def __init__(self, course: Course) -> None:
        self._course, self._ways, self._stalls = course, five_ways(course), Stalls(course.spare)

    @property
    def wrong(self) -> int:
        return sum(way.wrong for way in self._ways)

    def run(self, screen: Console | None, metrics: Collector | None) -> None:
        async def main(stop: asyncio.Event) -> None:
            async with self._stalls.watched(), every(REDRAW_EVERY, redraw):
                await asyncio.gather(*(way.run(stop, metrics) for way in self._ways))

        if screen:
            screen.print(board.heading(self._course))
        with _shown_live(self._ways, screen) as redraw:
            run(main)
        if screen:
            screen.print(_table(self._ways, screen))
            screen.print(
                board.ending(self._verdict(), f"{own_command()} demo --web"), soft_wrap=True
            )

    def results(self) -> list[dict[str, Any]]:
        shared = {"netem": self._course.line, "deadline": self._course.deadline}
        return [
            way.result.as_json() | shared | {"label": way.label} for way in self._ways if way.result
        ]

    def _verdict(self) -> str:
        scores = [Score.of(way, self._stalls.spans) for way in self._ways]
        reached = 0 < self._course.in_blackout.stop <= min(score.sent for score in scores)
        return verdict(scores, self._stalls.longest, blackout=reached)


def _table(ways: Sequence[Way], screen: Console) -> Text:
    table = board.table(ways, plain=screen.options.ascii_only)
    return Text.assemble(table, "\n", board.notes(ways[0].course))


@contextmanager
def _shown_live(ways: Sequence[Way], screen: Console | None) -> Iterator[Callable[[], None]]:
    if not (screen and screen.is_terminal):
        yield lambda: None
        return
    with Live(console=screen, auto_refresh=False, transient=True) as live:
        live.update(_table(ways, screen), refresh=True)  # the first is slow, so before any packet
        yield lambda: live.update(_table(ways, screen), refresh=True)
