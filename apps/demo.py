"""`midaslink demo`."""

import asyncio
from dataclasses import replace
from typing import Any

import click

from midaslink.fec import kernel, parse_code
from midaslink.transport.address import CARRIERS
from midaslink.transport.netem.grammar import parse_netem

from .common import options
from .common.board import every
from .common.results import console, print_json
from .common.running import run
from .common.workers import progress
from .showcase import report, timeline
from .showcase.race import Race, packets_a_frame

MAX_DURATION = 3600

SLOWDOWN = 5 if kernel.PATH == "numpy" else 1
"""Without the C kernel, one process cannot run all the codes at full speed."""

CODES = (
    "none",
    "smds:k=12,n=23,T=12",
    "ms:B=11,T=12",
    "midas:N=2,B=9,T=12",
    "smds:k=9,n=14,T=4,M=20",
    "reshaped:M=20,B=50,T=4",
)
SMALL = Race(
    title="Small frames",
    codes=[],
    interval=0.005,
    size=600,
    spread=0,
    line="delay 50ms loss fritchman 7 0.3% 95% 3%",
    story="bursts of 7 or more packets every 340, and 3% loss between them",
)
VIDEO = Race(
    title="Video frames",
    codes=[],
    interval=1 / 30,
    size=15_000,
    spread=0.1,
    line="delay 50ms loss fritchman 30 0.12% 70%",
    story="bursts of about 43 packets, every 880",
)


@click.command("demo")
@click.option("--code", "specs", multiple=True, metavar="SPEC", help="Race this code; repeatable.")
@click.option("--netem", metavar="NETEM", help="The link, such as 'loss gemodel 1% 25%'.")
@click.option("--duration", type=options.TIME, default="12s", help="How long to send.")
@options.seed
@click.option("--carrier", type=click.Choice(CARRIERS), default="udp")
@options.as_json
def command(
    specs: tuple[str, ...],
    netem: str | None,
    duration: float,
    seed: int | None,
    carrier: str,
    as_json: bool,
) -> None:
    """Race codes of equal rate over loopback sockets, all under the same losses."""
    if duration > MAX_DURATION:
        raise click.UsageError("--duration is limited to an hour")
    codes = [parse_code(spec) for spec in specs or CODES]
    races = [
        replace(
            race,
            codes=entrants,
            carrier=carrier,
            interval=race.interval * SLOWDOWN,
            **_link(race, netem, seed),
        ).fitted()
        for race in (SMALL, VIDEO)
        if (entrants := [code for code in codes if (packets_a_frame(code) > 1) == (race is VIDEO)])
    ]
    screen = console()
    if not as_json:
        for race in races:
            report.introduce(race, screen)

    async def main(stop: asyncio.Event) -> None:
        with progress("racing", duration, quiet=as_json or not screen.is_terminal) as advance:
            async with every(0.5, lambda: advance(0.5)):
                await asyncio.gather(*(race.run(duration, stop) for race in races))

    run(main)
    if as_json:
        print_json(report.as_json(races))
    else:
        screen.print(timeline.legend())
        for race in races:
            report.conclude(race, screen)
    if wrong := sum(lane.wrong for race in races for lane in race.lanes):
        raise click.ClickException(f"{wrong} payloads came out wrong; please report this")


def _link(race: Race, line: str | None, seed: int | None) -> dict[str, Any]:
    """The race's link, with a seed that every code shares."""
    text = race.line if line is None else line
    netem = parse_netem(text)
    seeded = options.seeded(netem, seed)
    return {
        "line": text if netem is seeded else f"{text} seed {seeded.seed}".strip(),
        "netem": seeded,
        "story": race.story if line is None else "",
    }
