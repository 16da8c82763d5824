"""What the commands print with: consoles, tables, JSON and a progress bar.

rich is loaded with the first thing that it draws. An end that logs to a file runs without it.
"""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from time import monotonic
from typing import TYPE_CHECKING, Any

from midaslink.fec import ConfigError

if TYPE_CHECKING:
    from rich.console import Console, RenderableType
    from rich.table import Table

_LINE_EVERY = 10.0
_FORCING_A_TERMINAL = "FORCE_COLOR", "TTY_COMPATIBLE"  # the variables that rich heeds

_stdout_claims: list[str] = []


def console(*, stderr: bool = False) -> Console:
    """Prints text as it is, and does not fold tables where there is no terminal to fit."""
    from rich.console import Console

    screen = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not screen.is_terminal:
        screen.width = 140
    return screen


def terminal() -> Console | None:
    """Standard error, if it can show a live table."""
    if not (os.isatty(2) or any(name in os.environ for name in _FORCING_A_TERMINAL)):
        return None
    for module in ("rich.live", "rich.table"):  # now, or the first table would stall a stream
        import_module(module)
    screen = console(stderr=True)
    return screen if screen.is_terminal else None


def claim_stdout(flag: str) -> int:
    """A descriptor of standard output for this flag alone. What is printed then goes to stderr."""
    if _stdout_claims:
        raise ConfigError(
            f"{_stdout_claims[0]} and {flag} both want standard output; send the status elsewhere, "
            "as in --status status.jsonl"
        )
    _stdout_claims.append(flag)
    if not sys.stdout:
        raise ConfigError(f"{flag} needs standard output, which is closed")
    sys.stdout.flush()
    descriptor = os.dup(1)
    os.dup2(2, 1)
    return descriptor


def print_json(document: dict[str, Any]) -> None:
    print(json.dumps(document, indent=2))


def plain_table(
    headings: Iterable[str], rows: Iterable[Iterable[str]], *, labels: int = 1
) -> Table:
    """So many columns of labels on the left, and figures on the right."""
    from rich import box
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=0)
    for place, heading in enumerate(headings):
        table.add_column(heading, justify="left" if place < labels else "right", overflow="fold")
    for row in rows:
        table.add_row(*row)
    return table


def stacked(*parts: RenderableType) -> RenderableType:
    from rich.console import Group

    return Group(*parts)


@contextmanager
def progress(title: str, total: float, *, quiet: bool) -> Iterator[Callable[[float], None]]:
    """Gives a function that takes each step's size. Off a terminal it prints a few lines."""
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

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
