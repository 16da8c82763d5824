"""`midaslink plan`."""

from dataclasses import replace
from typing import Any

import click
from rich.console import Console

from midaslink.fec.units import format_time
from midaslink.transport.netem.grammar import parse_netem
from midaslink.transport.netem.traces import read_trace

from .common import options
from .common.screen import console, format_rate, plain_table, print_json
from .planning.candidates import candidates
from .planning.channel import Channel
from .planning.predict import Traffic
from .planning.ranking import Option, choose, no_code_needed, try_all, unseen
from .planning.workload import Workload

DEFAULT_BUDGET = 1.0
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
    as_json: bool,
) -> None:
    """Pick a code for a link, from TRACE: a ping log, a CSV file, or zeros and ones."""
    if (trace is None) == (netem is None):
        raise click.UsageError("give either a trace file or --netem")
    traffic = Traffic(size, size * 8 / rate, fps)
    if trace is not None:
        channel = Channel.of_trace(read_trace(trace, ones), trace_interval, traffic)
    elif ones or trace_interval:
        raise click.UsageError("--ones and --trace-interval go with a trace file")
    else:
        channel = Channel.of_netem(parse_netem(netem or "").seeded(options.DEFAULT_SEED), traffic)
    channel = channel.with_round_trip(rtt, deadline)
    every = candidates(deadline, traffic, channel.isolated_loss, channel.jitter, max_overhead)
    workload = Workload.of(channel, traffic, deadline)
    channel = replace(channel, notes=channel.notes + workload.notes)
    screen = console()
    if not as_json:
        _describe(channel, screen)

    tried: list[Option] = []
    if channel.too_coarse_for(deadline):
        chosen, verdict = (
            None,
            (
                f"The trace is too coarse for a deadline of {format_time(deadline)}: a lost sample "
                f"may be one packet, or {format_time(2 * channel.step)} of outage. Record it with "
                f"`ping -D -i {deadline / 10:g}`, or plan for a deadline of "
                f"{format_time(10 * channel.step)}."
            ),
        )
    elif trace is not None and not channel.trace.lost:
        chosen, verdict = None, no_code_needed(unseen(channel.samples), max_misses)
    else:
        tried = try_all(every, workload, traffic, quiet=as_json)
        budget = DEFAULT_BUDGET if max_overhead is None and max_misses is None else max_overhead
        chosen, verdict = choose(tried, workload, budget, max_misses)
    ranked = sorted(tried, key=lambda each: (each.misses, each.overhead))

    if as_json:
        print_json(_as_json(channel, ranked, chosen, verdict) | {"played": workload.played})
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


def _describe(channel: Channel, screen: Console) -> None:
    share = channel.trace.lost / channel.samples
    screen.print(f"{channel.trace.lost:,} of {channel.samples:,} samples are lost ({share:.2%}).")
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
    name = "no protection" if bare else str(option.terms.code)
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
        "code": chosen and str(chosen.terms.code),
        "command": chosen and chosen.command,
    }
