"""What the demo prints."""

from typing import Any

from rich.console import Console

from midaslink.apps.output.wording import describe_promise, format_rate, own_rate
from midaslink.apps.reports.results import results_table
from midaslink.fec.elastic.code import ElasticCode
from midaslink.fec.units import format_time

from . import timeline
from .race import Race

_WIDEST = 100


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
    if race.story:
        screen.print(f"        ({race.story})")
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
    screen.print("", timeline.overview(race, labels, width), sep="\n")
    if not (race.spread or race.fps) and (close_up := timeline.close_up(race, labels, width)):
        screen.print("", close_up, sep="\n")


def as_json(races: list[Race]) -> dict[str, Any]:
    return {
        "results": [
            lane.trial.result.as_json() | {"netem": race.line, "deadline": lane.deadline}
            for race in races
            for lane in race.lanes
            if lane.trial.result
        ]
    }
