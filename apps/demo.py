"""`midaslink demo`."""

import asyncio
from dataclasses import replace
from importlib.resources import files
from typing import Any

import click

from midaslink.fec import kernel
from midaslink.fec.spec import KnownCode, as_code
from midaslink.transport.inputs.address import CARRIERS
from midaslink.transport.netem.grammar import parse_netem

from . import showcase
from .flags import options
from .output.screen import console, print_json, progress
from .process.running import every, run
from .showcase import report, timeline
from .showcase.race import Race, packets_a_frame
from .watching.monitor import monitoring

DURATION, MAX_DURATION = 12, 3600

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
    story="a burst of 7 or more every 340 packets, and 3% loss in between",
)
VIDEO = Race(
    title="Video frames",
    codes=[],
    interval=1 / 30,
    size=15_000,
    spread=0.1,
    line="delay 50ms loss fritchman 30 0.12% 70%",
    story="a burst of about 43 every 880 packets",
)

DATAGRAM_CODES = ("none", "elastic:burst=40ms", "elastic")
"""For --video. Fixed codes count packets and not time, so they want a steady stream."""

DATAGRAMS = Race(
    title="Video in datagrams",
    codes=[],
    interval=0.004,
    size=1000,
    spread=0,
    line="delay 50ms outage 10ms 40ms every 300ms 1200ms",
    story="a blackout of 10 to 40 ms, a little more than once a second",
)


@click.command("demo")
@click.option("--code", "specs", multiple=True, metavar="SPEC", help="Race this code; repeatable.")
@click.option("--netem", metavar="NETEM", help="The link, such as 'loss gemodel 1% 25%'.")
@click.option(
    "--duration", type=options.TIME, help="How long to send.  [default: 12s; with --web, 1h]"
)
@options.seed
@options.video
@click.option("--carrier", type=click.Choice(CARRIERS), default="udp")
@click.option("--web", is_flag=True, help="Also show live charts on a local web page.")
@options.metrics
@options.as_json
def command(
    specs: tuple[str, ...],
    netem: str | None,
    duration: float | None,
    seed: int | None,
    fps: int | None,
    carrier: str,
    web: bool,
    metrics: str | None,
    as_json: bool,
) -> None:
    """Race codes of equal rate over loopback sockets, all under the same losses."""
    seconds = duration or (MAX_DURATION if web else DURATION)
    if seconds > MAX_DURATION:
        raise click.UsageError("--duration is limited to an hour")
    races = [
        replace(
            race,
            codes=entrants,
            carrier=carrier,
            interval=race.interval * SLOWDOWN,
            **_link(race, netem, seed),
        ).fitted()
        for race, entrants in _entries(specs, fps)
        if entrants
    ]
    screen = console()
    if not as_json:
        for race in races:
            report.introduce(race, screen)

    async def main(stop: asyncio.Event) -> None:
        with progress("racing", seconds, quiet=as_json or not screen.is_terminal) as advance:
            async with every(0.5, lambda: advance(0.5)):
                await asyncio.gather(*(race.run(seconds, stop, collector) for race in races))

    page = files(showcase).joinpath("live.html").read_bytes() if web else None
    with monitoring(metrics or ("127.0.0.1:0" if web else None), page) as collector:
        run(main)
    if as_json:
        print_json(report.as_json(races))
    else:
        screen.print(timeline.legend("messages" if fps else "frames"))
        for race in races:
            report.conclude(race, screen)
    if wrong := sum(lane.trial.wrong for race in races for lane in race.lanes):
        raise click.ClickException(f"{wrong} payloads came out wrong; please report this")


def _entries(specs: tuple[str, ...], fps: int | None) -> list[tuple[Race, list[KnownCode]]]:
    """Each race, and the codes that belong in it."""
    if fps:
        return [(replace(DATAGRAMS, fps=fps), [as_code(spec) for spec in specs or DATAGRAM_CODES])]
    codes = [as_code(spec) for spec in specs or CODES]
    return [
        (race, [code for code in codes if (packets_a_frame(code) > 1) == (race is VIDEO)])
        for race in (SMALL, VIDEO)
    ]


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
