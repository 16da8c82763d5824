"""The sessions of a running command: a live table on a terminal, plain lines elsewhere."""

from collections import deque
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from itertools import islice
from typing import Any, NamedTuple

from rich.console import Group, RenderableType
from rich.live import Live

from midaslink.transport import Session
from midaslink.transport.inputs.address import Address

from .pace import Pace
from .results import Result, results_table
from .running import every
from .screen import console, describe_drops, print_json

MAX_SHOWN = 12
MAX_ENDED = 1000
"""The summary holds this many of the latest sessions."""

_REDRAW, _LINES = 1.0, 5.0
_FULL_WIDTH = 88


class _Row(NamedTuple):
    direction: str
    peer: str
    result: Result
    dropped: dict[str, int]


class Board:
    def __init__(self, *directions: str) -> None:
        """Each direction is "to" or "from"."""
        self._directions = directions
        self._open: dict[Session, Pace] = {}
        self._ended: deque[_Row] = deque(maxlen=MAX_ENDED * len(directions))

    @property
    def used(self) -> bool:
        return bool(self._ended)

    @contextmanager
    def tracking(self, session: Session) -> Iterator[None]:
        self._open[session] = Pace()
        try:
            yield
        finally:
            self._ended.extend(self._rows(session))
            del self._open[session]

    def pace(self, session: Session) -> Pace:
        """Of a session that is being tracked."""
        return self._open[session]

    @asynccontextmanager
    async def showing(self, as_json: bool) -> AsyncIterator[None]:
        screen = console(stderr=True)
        if as_json:
            yield
        elif screen.is_terminal:
            with Live(console=screen, transient=True, auto_refresh=False) as live:
                async with every(_REDRAW, lambda: live.update(_draw(self._now()), refresh=True)):
                    yield
        else:
            async with every(_LINES, lambda: screen.out(*map(_line, self._now()), sep="", end="")):
                yield

    def summarise(self, as_json: bool, **more: Any) -> None:
        if as_json:
            results = [
                row.result.as_json()
                | {"direction": row.direction, "peer": row.peer, "dropped": row.dropped}
                for row in self._ended
            ]
            print_json({"results": results, **more})
        elif self._ended:
            console().print(_draw(list(self._ended)))

    def _now(self) -> list[_Row]:
        return [row for session in islice(self._open, MAX_SHOWN) for row in self._rows(session)]

    def _rows(self, session: Session) -> Iterator[_Row]:
        pace, peer = self._open[session], str(Address(*session.peer))
        dropped = session.stats.dropped
        for direction in self._directions:
            result = Result.of(session, pace, outgoing=direction == "to")
            yield _Row(direction, peer, result, dropped)


def _draw(rows: list[_Row]) -> RenderableType:
    if not rows:
        return "waiting for a session"
    peers = {row.peer: row for row in rows}
    number = {peer: place for place, peer in enumerate(peers, 1)}
    omitted = ["sent"] * (console().width < _FULL_WIDTH)  # it is the sum of the next four
    return Group(
        *(f"{number[peer]}: {peer} {row.result.code}{_drops(row)}" for peer, row in peers.items()),
        results_table(
            [(f"{row.direction} {number[row.peer]}", row.result) for row in rows], "", *omitted
        ),
    )


def _line(row: _Row) -> str:
    figures = ", ".join(f"{name} {value}" for name, value in row.result.cells().items())
    return f"{row.direction} {row.peer}: {figures}{_drops(row)}\n"


def _drops(row: _Row) -> str:
    return f" ({describe_drops(row.dropped)})" if row.dropped else ""
