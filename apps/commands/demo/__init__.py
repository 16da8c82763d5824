"""`midaslink demo`."""

import asyncio
from dataclasses import replace
from importlib.resources import files
from typing import Any, NamedTuple

import click

from midaslink.apps import options
from midaslink.apps.output.screen import console, print_json, progress
from midaslink.apps.process.monitor import monitoring
from midaslink.apps.process.running import every, run
from midaslink.fec import kernel
from midaslink.transport.endpoint.address import CARRIERS
from midaslink.transport.netem.grammar import parse_netem
from midaslink.transport.netem.settings import Netem

from . import race_report
from .comparison import Comparison
from .flows import Scenario, usual_line
from .race import Race, entries

DURATION, MAX_DURATION = 12, 3600
LOOPBACK = "127.0.0.1:0"

COMPARISON_SLOWDOWN, RACE_SLOWDOWN = (2, 5) if kernel.PATH == "numpy" else (1, 1)
"""Without the C kernel, one process cannot run all the codes at full speed."""


class _Flags(NamedTuple):
    """Those that every form of the demo takes."""

    line: str | None
    seconds: float
    seed: int | None
    carrier: str
    metrics: str | None
    as_json: bool

    def link(self, usual: str) -> tuple[str, Netem]:
        """The line and its settings, with a seed that all who cross it share."""
        text = usual if self.line is None else self.line
        netem = parse_netem(text)
        seeded = options.seeded(netem, self.seed)
        return text if netem is seeded else f"{text} seed {seeded.seed}".strip(), seeded


@click.command("demo")
@click.option("--web", is_flag=True, help="Show it as video, on a local web page.")
@click.option("--netem", metavar="NETEM", help="The link, such as 'loss gemodel 1% 25%'.")
@click.option(
    "--duration", type=options.TIME, help="How long to send.  [default: 12s; with --web, 1h]"
)
@options.seed
@click.option("--code", "specs", multiple=True, metavar="SPEC", help="Race this code; repeatable.")
@options.video
@click.option("--carrier", type=click.Choice(CARRIERS), default="udp")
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
    """Send one stream five ways over loopback sockets, all under the same losses.

    --code and --video race codes in more detail instead, and --web then shows live charts.
    """
    seconds = duration or (MAX_DURATION if web else DURATION)
    if seconds > MAX_DURATION:
        raise click.UsageError("--duration is limited to an hour")
    flags = _Flags(netem, seconds, seed, carrier, metrics, as_json)
    if specs or fps:
        _race(flags, specs, fps, web=web)
    elif web:
        _video(flags)
    else:
        _compare(flags)


def _compare(flags: _Flags) -> None:
    line, netem = flags.link(usual_line(COMPARISON_SLOWDOWN))
    is_usual = flags.line is None
    comparison = Comparison(
        Scenario(line, netem, is_usual, flags.seconds, flags.carrier, COMPARISON_SLOWDOWN)
    )
    with monitoring(flags.metrics) as collector:
        comparison.run(None if flags.as_json else console(), collector)
    if flags.as_json:
        print_json({"results": comparison.results()})
    _check(comparison.wrong)


def _video(flags: _Flags) -> None:
    from .web.controller import Controller
    from .web.links import on_offer
    from .web.server import serving

    line, netem = flags.link("")
    controller = Controller(on_offer(netem, None if flags.line is None else line), flags.carrier)
    with serving(flags.metrics or LOOPBACK, controller):
        run(lambda stop: controller.run(flags.seconds, stop))
    if flags.as_json:
        print_json({"results": controller.results()})
    else:
        console().print(controller.summary())


def _race(flags: _Flags, specs: tuple[str, ...], fps: int | None, *, web: bool) -> None:
    races = [
        replace(race, codes=codes, **_conditions(race, flags)).fitted()
        for race, codes in entries(specs, fps)
        if codes
    ]
    screen, seconds = console(), flags.seconds
    if not flags.as_json:
        for race in races:
            race_report.introduce(race, screen)

    async def main(stop: asyncio.Event) -> None:
        with progress("racing", seconds, quiet=flags.as_json or not screen.is_terminal) as advance:
            async with every(0.5, lambda: advance(0.5)):
                await asyncio.gather(*(race.run(seconds, stop, collector) for race in races))

    page = files(__package__).joinpath("live.html").read_bytes() if web else None
    with monitoring(flags.metrics or (LOOPBACK if web else None), page) as collector:
        run(main)
    if flags.as_json:
        print_json(race_report.as_json(races))
    else:
        screen.print(race_report.legend("messages" if fps else "frames"))
        for race in races:
            race_report.conclude(race, screen)
    _check(sum(entrant.trial.wrong for race in races for entrant in race.entrants))


def _check(wrong: int) -> None:
    if wrong:
        raise click.ClickException(f"{wrong} payloads came out wrong; please report this")


def _conditions(race: Race, flags: _Flags) -> dict[str, Any]:
    line, netem = flags.link(race.line)
    return {
        "line": line,
        "netem": netem,
        "description": race.description if flags.line is None else "",
        "carrier": flags.carrier,
        "interval": race.interval * RACE_SLOWDOWN,
    }
