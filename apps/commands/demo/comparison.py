"""The demo in a terminal: runs five flows side by side, shows them as they go, and sums them up.

With a shell's prompts and a warning, it all fits 80 by 24.
"""

from __future__ import annotations

import asyncio
import os
import shlex
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from textwrap import fill, shorten
from typing import Any, NamedTuple

from rich.console import Console
from rich.live import Live
from rich.text import Text

from midaslink.apps.output.wording import format_rate
from midaslink.apps.process.running import every, run
from midaslink.fec.loss import Span
from midaslink.fec.units import format_time
from midaslink.transport import Collector

from .flows import BURSTS, SIZE, Flow, Scenario, five_flows
from .testbed.timing import StallDetector

WIDTH = 79
_LABEL, _FIGURE, _CELLS = 16, 10, 30
_SHADES = "▂▄▆█"
_PLAIN_SHADES = ",:+#"

REDRAW_EVERY = 0.4
"""Seconds. Drawing holds up the packets for a few milliseconds."""

TOO_BUSY = 0.003
"""The share of a flow's messages that must miss around stalls for the run to be in doubt."""


class Comparison:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self._flows = scenario, five_flows(scenario)
        self._stalls = StallDetector(scenario.spare)

    @property
    def wrong(self) -> int:
        return sum(flow.wrong for flow in self._flows)

    def run(self, screen: Console | None, metrics: Collector | None) -> None:
        async def main(stop: asyncio.Event) -> None:
            async with self._stalls.watched(), every(REDRAW_EVERY, redraw):
                await asyncio.gather(*(flow.run(stop, metrics) for flow in self._flows))

        if screen:
            screen.print(heading(self._scenario))
        with _shown_live(self._flows, screen) as redraw:
            run(main)
        if screen:
            screen.print(_table_and_notes(self._flows, screen))
            screen.print(ending(self._verdict(), f"{own_command()} demo --web"), soft_wrap=True)

    def results(self) -> list[dict[str, Any]]:
        shared = {"netem": self._scenario.line, "deadline": self._scenario.deadline}
        return [
            flow.result.as_json() | shared | {"label": flow.label}
            for flow in self._flows
            if flow.result
        ]

    def _verdict(self) -> str:
        scores = [Score.of(flow, self._stalls.spans) for flow in self._flows]
        reached = 0 < self._scenario.in_blackout.stop <= min(score.sent for score in scores)
        return verdict(scores, self._stalls.longest, blackout=reached)


def _table_and_notes(flows: Sequence[Flow], screen: Console) -> Text:
    rows = table(flows, plain=screen.options.ascii_only)
    return Text.assemble(rows, "\n", notes(flows[0].scenario))


@contextmanager
def _shown_live(flows: Sequence[Flow], screen: Console | None) -> Iterator[Callable[[], None]]:
    if not (screen and screen.is_terminal):
        yield lambda: None
        return
    with Live(console=screen, auto_refresh=False, transient=True) as live:
        # The first drawing is slow, so it comes before any packet.
        live.update(_table_and_notes(flows, screen), refresh=True)
        yield lambda: live.update(_table_and_notes(flows, screen), refresh=True)


def heading(scenario: Scenario) -> Text:
    stream = (
        f"Five ways to send {format_rate(8 * SIZE / scenario.interval)} over real sockets, "
        f"each message due within {format_time(scenario.deadline)}"
    )
    if scenario.is_usual:
        shortest, longest = (format_time(each * scenario.slowdown) for each in BURSTS)
        delay = format_time(scenario.netem.delay)
        link = f"{delay} each way, loss bursts of {shortest} to {longest}"
        if scenario.blackout:
            link += f", a {scenario.blackout[1] - scenario.blackout[0]:.1f}s blackout"
    else:
        link = scenario.line
    return Text.assemble(
        (stream, "bold"), "\n", shorten(f"link: {link}", WIDTH, placeholder=" ...")
    )


def table(flows: Sequence[Flow], *, plain: bool) -> Text:
    """`plain` keeps to ASCII."""
    scenario = flows[0].scenario
    columns = [("missed", "in all"), ("extra", "bytes")]
    if scenario.blackout:
        columns[:1] = ("missed in", "bursts"), ("missed in", "blackout")
    cells = min(_CELLS, scenario.messages)
    end = format_time(round(scenario.messages * scenario.interval, 2))
    text = Text()
    for words, over_the_marks in zip(
        zip(*columns, strict=True), ("when they missed", f"0{end:>{_CELLS - 1}}"), strict=True
    ):
        text.append(f"\n{'':{_LABEL}}{_figures(words)}   {over_the_marks}", "dim")
    for flow in flows:
        score = Score.of(flow)
        text.append(f"\n{flow.label:{_LABEL}}", "bold")
        for count in (score.missed, score.blacked_out)[: len(columns) - 1]:
            text.append(_figures([f"{count:,}"]), "red" if count else "green")
        text.append(_figures([f"{score.overhead:.0%}"]) + "   ")
        text.append(_marks(flow, cells, _PLAIN_SHADES if plain else _SHADES))
    return text


def notes(scenario: Scenario) -> Text:
    second = "with bursts of its own, no blackout" if scenario.blackout else "with another seed"
    return Text(
        "\nThe block code (Reed-Solomon) and MiDAS are set by hand, to one rate and delay."
        "\nA deadline alone is midaslink's default: it measures the link and adapts."
        f"\nBonding adds a second such link, {second}."
        "\n",
        "dim",
    )


def ending(sentence: str, command: str) -> Text:
    return Text.assemble(fill(sentence, WIDTH), "\nNext, see it as video: ", (command, "bold"))


def _figures(words: Sequence[str]) -> str:
    return "".join(word.rjust(_FIGURE) for word in words)


def _marks(flow: Flow, cells: int, shades: str) -> Text:
    """A mark for each stretch of time, which grows with the share that missed."""
    text, messages = Text(), flow.scenario.messages
    for first, stop in pairwise(messages * cell // cells for cell in range(cells + 1)):
        if missed := flow.missed(range(first, stop)):
            text.append(shades[(missed * len(shades) - 1) // (stop - first)], "red")
        elif first < flow.settled:
            text.append(".", "dim")
    return text


class Score(NamedTuple):
    label: str
    sent: int
    missed: int
    """Outside the blackout."""
    blacked_out: int
    """Missed in it."""
    overhead: float
    stalled: int = 0
    """Those of `missed` that were under way while this machine stalled."""

    @property
    def in_all(self) -> int:
        return self.missed + self.blacked_out

    @classmethod
    def of(cls, flow: Flow, stalls: Iterable[Span] = ()) -> Score:
        sent, blackout = flow.settled, flow.scenario.in_blackout
        blacked_out = flow.missed(blackout)
        held_up = {number for stall in stalls for number in flow.under_way(*stall)} - set(blackout)
        stalled = sum(not flow.on_time[number] for number in held_up if 0 <= number < sent)
        if flow.result:  # the others were lost on the link, stall or no stall
            stalled = min(stalled, flow.result.late + flow.result.causes["local"])
        missed = flow.missed(range(sent)) - blacked_out
        return cls(flow.label, sent, missed, blacked_out, flow.overhead, stalled)


def verdict(scores: Sequence[Score], longest_stall: float, *, blackout: bool) -> str:
    """`blackout` is whether the run got as far as one."""
    bare, *protected = scores
    *_, alone, bonded = protected
    if not bare.sent:
        return "The demo was stopped before it had sent anything."
    if not any(each.in_all for each in scores):
        return "Nothing missed its deadline, even over bare UDP, so there was nothing to repair."
    if any(each.stalled > TOO_BUSY * each.sent for each in protected):
        return (
            f"Bare UDP missed {bare.in_all:,} messages, a deadline alone {alone.in_all:,} and two "
            f"links {bonded.in_all:,}, but this machine stalled for up to "
            f"{longest_stall * 1e3:.0f}ms and may have caused some: try again when it is less busy."
        )
    cost = f"for {alone.overhead:.0%} extra bytes"
    if not blackout:
        return (
            f"Bare UDP missed {bare.in_all:,} of {bare.sent:,} messages; a deadline alone "
            f"{_against(bare.in_all, alone.in_all)}, {cost}, and a second link "
            f"{_against(alone.in_all, bonded.in_all)}."
        )
    return (
        f"Bursts cost bare UDP {bare.missed:,} of {bare.sent:,} messages, and a deadline alone "
        f"{_against(bare.missed, alone.missed)}, {cost}; it missed {alone.blacked_out:,} in the "
        f"blackout, and a second link {_against(alone.blacked_out, bonded.blacked_out)}."
    )


def _against(before: int, after: int) -> str:
    if after < before:
        return f"cut that to {after:,}"
    return f"left that at {after:,}" if after == before else f"raised that to {after:,}"


def own_command() -> str:
    """How to run midaslink again from the same shell."""
    if os.path.basename(sys.argv[0]) == "__main__.py":
        return f"{_as_typed(sys.executable)} -m midaslink.apps"
    return _as_typed(sys.argv[0])


def _as_typed(program: str) -> str:
    """Links are not followed: a virtual environment's Python is one to another Python."""
    name = os.path.basename(program)
    found = shutil.which(name)
    if found and os.path.abspath(found) == os.path.abspath(program):
        return name
    near = os.path.relpath(program)
    near = near if os.sep in near else os.path.join(os.curdir, near)
    return shlex.quote(program if near.startswith(os.pardir) else near)
