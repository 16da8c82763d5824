"""What a race prints: its codes, its results, and pictures of the whole run and of one burst."""

from typing import Any

from rich.console import Console
from rich.text import Text

from midaslink.apps.output.wording import describe_promise, format_rate, own_rate
from midaslink.apps.reports.results import results_table
from midaslink.fec.elastic.code import ElasticCode
from midaslink.fec.loss import bursts
from midaslink.fec.units import format_time

from .race import DIRECT, MISSED, REPAIRED, Entrant, Race

_WIDEST = 100

_CELL = 3
_STYLES = {DIRECT: "dim", REPAIRED: "green", MISSED: "bold red"}
_MARKS = {DIRECT: ".", REPAIRED: "+", MISSED: "X"}


def introduce(race: Race, screen: Console) -> None:
    about = "about " if race.spread else ""
    differs = any(isinstance(c, ElasticCode) and c.deadline != race.deadline for c in race.codes)
    own = " or an elastic code's own deadline" if differs else ""
    traffic = f"{about}{race.size:,} bytes every {race.interval * 1e3:.0f}ms"
    if race.fps:
        bit_rate = format_rate(8 * race.size / race.interval)
        traffic = f"{race.fps} frames a second at {bit_rate}, in messages of {race.size:,} bytes"
    screen.print(
        f"{race.title}: {traffic}, each due within {format_time(round(race.deadline, 3))}{own}",
        style="bold",
    )
    screen.print(f"  link: {race.line}", soft_wrap=True)
    if race.description:
        screen.print(f"        ({race.description})")
    width = max(len(str(code)) for code in race.codes)
    for code in race.codes:
        rate = exact.limit_denominator(999) if (exact := own_rate(code)) else "varies"
        screen.print(f"  {code!s:{width}}  rate {rate!s:7} {describe_promise(code)}")
    screen.print()


def conclude(race: Race, screen: Console) -> None:
    if not (results := race.results()):
        return
    names = [str(code).partition(":")[0] for code in race.codes]
    labels = names if len(set(names)) == len(names) else list(map(str, race.codes))
    width = min(screen.width, _WIDEST) if screen.is_terminal else 80
    screen.print(f"\n{race.title}", style="bold")
    rows = list(zip(labels, results, strict=True))
    screen.print(results_table(rows, "code", "Mbit/s", "burst ms"))
    screen.print("", _overview(race, labels, width), sep="\n")
    if not (race.spread or race.fps) and (close_up := _close_up(race, labels, width)):
        screen.print("", close_up, sep="\n")


def as_json(races: list[Race]) -> dict[str, Any]:
    return {
        "results": [
            entrant.trial.result.as_json() | {"netem": race.line, "deadline": entrant.deadline}
            for race in races
            for entrant in race.entrants
            if entrant.trial.result
        ]
    }


def legend(unit: str) -> Text:
    return Text.assemble(
        (".", _STYLES[DIRECT]),
        " arrived   ",
        ("+", _STYLES[REPAIRED]),
        " lost, and repaired in time   ",
        ("X", _STYLES[MISSED]),
        f" or a count: {unit} missed",
    )


def _overview(race: Race, labels: list[str], width: int) -> Text:
    """A cell for each stretch of time: the link's longest burst, and each code's misses."""
    margin = _margin(labels)
    frames = max(len(entrant.outcomes) for entrant in race.entrants)
    step = max(-(-frames * _CELL // max(width - margin, _CELL)), 1)
    starts = range(0, frames, step)

    longest = dict.fromkeys(starts, 0)
    for frame, length in _bursts(race.entrants[0]):
        if frame < frames:
            longest[frame - frame % step] = max(longest[frame - frame % step], length)

    text = Text("time".ljust(margin), "dim")
    for start in starts[:-3:4]:
        text.append(f"  {start * race.interval:.1f}s".ljust(4 * _CELL))
    text = Text.assemble(text, "\n", "longest burst".ljust(margin))
    for length in longest.values():
        text.append(_cell(length) if length else "  .", "yellow" if length else "dim")
    for label, entrant in zip(labels, race.entrants, strict=True):
        text.append("\n" + label.ljust(margin))
        for start in starts:
            stretch = entrant.outcomes[start : start + step]
            worst = max(stretch, default=DIRECT)
            mark = _cell(stretch.count(MISSED)) if worst == MISSED else "  " + _MARKS[worst]
            text.append(mark, _STYLES[worst])
    return text


def _close_up(race: Race, labels: list[str], width: int) -> Text | None:
    """A mark for each frame, over the stretch where the codes differ most."""
    margin = _margin(labels)
    span = width - margin
    coded = [entrant for entrant in race.entrants if entrant.code.rate < 1] or race.entrants

    def difference(start: int) -> int:
        misses = [entrant.outcomes[start : start + span].count(MISSED) for entrant in coded]
        return sum(misses) - len(misses) * min(misses)

    starts = [max(frame - 3, 0) for frame, _ in _bursts(race.entrants[0])]
    if not starts:
        return None
    start = max(starts, key=difference)
    text = Text(f"{'close-up':{margin}}from {start * race.interval:.2f}s, one mark a frame")
    for label, entrant in zip(labels, race.entrants, strict=True):
        text.append("\n" + label.ljust(margin))
        for outcome in entrant.outcomes[start : start + span]:
            text.append(_MARKS[outcome], _STYLES[outcome])
    return text


def _bursts(entrant: Entrant) -> list[tuple[int, int]]:
    """For each run of lost packets: the frame in which it starts, and its length in packets."""
    packets = entrant.packets_a_frame or entrant.link.tally.packets / max(len(entrant.outcomes), 1)
    return [(int(run[0] / packets), len(run)) for run in bursts(entrant.link.lost)]


def _margin(labels: list[str]) -> int:
    return max(len("longest burst"), *map(len, labels)) + 1


def _cell(count: int) -> str:
    return f"{count:{_CELL}}" if count < 100 else " ##"
