"""`midaslink plan`."""

from dataclasses import replace
from typing import Any

import click
from rich.console import Console

from midaslink.apps import options
from midaslink.apps.output.screen import console, plain_table, print_json
from midaslink.apps.output.wording import format_rate
from midaslink.apps.process.workers import Workers
from midaslink.apps.trials.prediction import Traffic
from midaslink.apps.trials.traffic import DEFAULT_SEED
from midaslink.fec.units import format_time
from midaslink.transport.netem.grammar import parse_netem
from midaslink.transport.recording.reading import is_recording
from midaslink.transport.traces import read_trace

from .channel import Channel
from .needs import find_need, too_narrow
from .ranking import Goal, Option, choose, command_for, no_code_needed, trials_for, try_all, unseen
from .workload import MESSAGES, is_calm

_BAR = 30


@click.command("plan")
@click.argument("trace", required=False)
@click.option("--netem", metavar="NETEM", help="A link to plan for, instead of a trace.")
@click.option("--deadline", type=options.TIME, default="100ms", help="The most delay to add.")
@click.option("--rate", type=options.RATE, default="4mbit", help="The traffic's bit rate.")
@click.option("--size", type=options.size(1, 65_507), default=1316, help="Bytes a message.")
@options.video
@click.option("--max-overhead", type=options.OVERHEAD, help="[default: 100% without --max-misses]")
@click.option("--max-misses", type=options.SHARE, help="The target, such as 0.1%.")
@click.option(
    "--rtt",
    type=options.TIME,
    help="The round trip.  [default: as the input says, else too long to resend]",
)
@click.option("--trace-interval", type=options.TIME, help="The time from sample to sample.")
@click.option("--ones", type=click.Choice(["lost", "received"]), help="What a bare 1 means.")
@click.option("--stream", metavar="NAME", help="Which host or stream, if TRACE has several.")
@options.as_json
def command(
    trace: str | None,
    netem: str | None,
    deadline: float,
    rate: float,
    size: int,
    fps: int | None,
    max_overhead: float | None,
    max_misses: float | None,
    rtt: float | None,
    trace_interval: float | None,
    ones: str | None,
    stream: str | None,
    as_json: bool,
) -> None:
    """Pick a code and a deadline for a link, from TRACE: a recording, a ping log or the like."""
    if (trace is None) == (netem is None):
        raise click.UsageError("give either a trace file or --netem")
    traffic = Traffic(size, size * 8 / rate, fps)
    if trace is not None and is_recording(trace) and not (ones or trace_interval or stream):
        channel = Channel.of_recording(trace, traffic, MESSAGES)
    elif trace is not None:
        channel = Channel.of_trace(read_trace(trace, ones, stream), trace_interval, traffic)
    elif ones or trace_interval or stream:
        raise click.UsageError("--ones, --stream and --trace-interval go with a trace file")
    else:
        channel = Channel.of_netem(parse_netem(netem or "").seeded(DEFAULT_SEED), traffic)
    channel = channel.with_round_trip(rtt, deadline)
    goal = Goal(deadline, max_overhead, max_misses)
    trials = trials_for(channel, traffic, goal)
    workload = min((load for _, load in trials), key=lambda each: each.played)
    chosen, verdict = None, _plain_answer(channel, goal)
    if not verdict:
        channel = replace(channel, notes=channel.notes + workload.notes)
    screen = console()
    if not as_json:
        _describe(channel, screen)

    with Workers() as workers:
        tried: list[Option] = []
        if not verdict:
            tried = try_all(trials, traffic, workers, quiet=as_json)
            chosen, verdict = choose(tried, workload, goal.budget, max_misses)
        if narrow := too_narrow(channel.netem, traffic, goal.target):
            chosen, verdict = None, f"No code helps: {narrow}."
        need = find_need(channel, traffic, goal, tried, workers, quiet=as_json)
    ranked = sorted(tried, key=lambda each: (each.misses, each.overhead))

    if as_json:
        more = {"played": workload.played, "needs": need.as_json()}
        print_json(_as_json(channel, ranked, chosen, verdict) | more)
        return
    if ranked:
        traffic_text = f"{size:,}-byte messages at {format_rate(rate)}"
        if fps:
            traffic_text += f", as video of {fps} frames a second"
        screen.print(f"For {traffic_text}, due within {format_time(deadline)}:\n")
        headings = ["code", "overhead", "miss rate", "95% interval"]
        screen.print(plain_table(headings, (_row(each, each is tried[0]) for each in ranked)), "")
    screen.print(verdict)
    if chosen:
        screen.print(f"\n    {chosen.command}", soft_wrap=True)
    screen.print(f"\n{need.advice}")
    if need.params and not (chosen and chosen.params == need.params):
        screen.print(f"\n    {command_for(need.params)}", soft_wrap=True)


def _plain_answer(channel: Channel, goal: Goal) -> str:
    """The verdict, where it takes no trial of codes."""
    deadline = goal.deadline
    if channel.too_coarse_for(deadline):
        return (
            f"The trace is too coarse for a deadline of {format_time(deadline)}: a lost sample "
            f"may be one packet, or {format_time(2 * channel.step)} of outage. Record it with "
            f"`ping -D -i {deadline / 10:g}`, or plan for a deadline of "
            f"{format_time(10 * channel.step)}."
        )
    if channel.recorded and is_calm(channel.netem, deadline):
        return no_code_needed(unseen(channel.samples), goal.max_misses)
    return ""


def _describe(channel: Channel, screen: Console) -> None:
    share = channel.trace.lost / channel.samples
    if channel.trace.slots is None or share:
        screen.print(
            f"{channel.trace.lost:,} of {channel.samples:,} samples are lost ({share:.2%})."
        )
    screen.print(*channel.notes, "", sep="\n")
    if not (bins := channel.bins()):
        return
    most = max(count for _, _, count in bins)
    table = plain_table(
        ["burst", "lasts up to", "bursts", ""],
        (
            [
                f"{low}-{high}" if high > low else str(low),
                format_time(float(f"{high * channel.step:.3g}")),
                f"{count:,}",
                "#" * -(-_BAR * count // most),
            ]
            for low, high, count in bins
        ),
    )
    table.columns[-1].justify = "left"
    screen.print(table, "")


def _row(option: Option, bare: bool) -> list[str]:
    interval = "{:.3%} to {:.3%}".format(*option.prediction.estimate.interval)
    name = "no protection" if bare else str(option.params.code)
    return [name, f"{option.overhead:.0%}", f"{option.misses:.3%}", interval]


def _as_json(
    channel: Channel, ranked: list[Option], chosen: Option | None, verdict: str
) -> dict[str, Any]:
    return {
        "samples": channel.samples,
        "lost": channel.trace.lost,
        "bursts": dict(sorted(channel.trace.histogram.items())),
        "notes": channel.notes,
        "results": [each.as_json() for each in ranked],
        "verdict": verdict.removesuffix(":"),
        "code": chosen and str(chosen.params.code),
        "command": chosen and chosen.command,
    }
