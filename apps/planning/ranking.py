"""Tries every candidate on a channel, and picks one."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from shlex import join
from typing import Any

from midaslink.fec.code import FixedCode
from midaslink.fec.elastic.code import DEFAULT_LOSS
from midaslink.fec.loss import Replay
from midaslink.fec.units import format_time
from midaslink.transport.netem.settings import Netem
from midaslink.transport.session.terms.terms import Terms

from ..common.batches import batches_for
from ..common.screen import progress
from ..common.workers import Workers
from .candidates import slot_time
from .predict import Job, Prediction, Rehearsal, Traffic, predict
from .workload import Workload


@dataclass(frozen=True)
class Option:
    terms: Terms
    prediction: Prediction
    overhead: float

    @property
    def misses(self) -> float:
        return self.prediction.estimate.rate

    @property
    def command(self) -> str:
        code, flags = self.terms.code, ["--deadline", format_time(self.terms.deadline)]
        if isinstance(code, FixedCode):
            flags += ["--code", str(code), "--interval", format_time(self.terms.interval)]
        elif code.burst == "auto":
            flags += ["--max-overhead", f"{code.overhead_cap:.0%}"] * (
                code.max_overhead is not None
            )
        elif code.loss == DEFAULT_LOSS and not code.jitter:
            flags += ["--burst", format_time(code.burst)]
        else:
            flags = ["--code", str(code)]
        return f"midaslink tunnel client udp://SERVER:9000 --listen 127.0.0.1:5000 {join(flags)}"

    def as_json(self) -> dict[str, Any]:
        return self.prediction.as_json() | {"overhead": round(self.overhead, 4)}


def try_all(
    every: list[Terms], workload: Workload, traffic: Traffic, *, quiet: bool
) -> list[Option]:
    netem, thinned, count, _ = workload

    def jobs(terms: Terms) -> Iterator[Job]:
        unthinned = round(count * thinned.interval / traffic.interval)
        if not isinstance(code := terms.code, FixedCode):
            yield Rehearsal(terms.pack(), netem, thinned, count)
        elif netem.only_erases and not traffic.fps:
            yield from batches_for(code, netem, traffic.interval, unthinned * code.family.M)
        else:
            yield Rehearsal(terms.pack(), netem, traffic, unthinned)

    runs = [
        (t if isinstance(t.code, FixedCode) else replace(t, interval=slot_time(thinned)), jobs(t))
        for t in every
    ]
    with Workers() as workers, progress("trying codes", len(every) * count, quiet=quiet) as advance:
        predictions = predict(runs, workers, lambda sent: advance(min(sent, count)))
    return [
        Option(
            terms, prediction, (terms.adaptive and prediction.overhead) or _overhead(terms, traffic)
        )
        for terms, prediction in zip(every, predictions, strict=True)
    ]


def _overhead(terms: Terms, traffic: Traffic) -> float:
    """On a clean link, at the traffic's own rate."""
    count = min(max(round(30 * terms.deadline / traffic.interval), 500), 20_000)
    return traffic.rehearse(terms, Netem(), count).overhead


def choose(
    options: list[Option], workload: Workload, budget: float | None, target: float | None
) -> tuple[Option | None, str]:
    """The advice, and why. The first option is the link without protection."""
    bare = options[0]
    if not bare.misses or (target is not None and bare.misses <= target):
        if workload.played < 1:
            return None, (
                "The part that was played meets the goal as it is, but the rest of the trace may "
                "not. Plan again from the piece of it that has the worst losses."
            )
        return None, no_code_needed(_most_misses(bare, workload), target)
    affordable = [each for each in options[1:] if budget is None or each.overhead <= budget]
    if not affordable:
        least = min(each.overhead for each in options[1:])
        return None, f"No code fits the budget: the cheapest costs {least:.0%}."
    best = min(affordable, key=lambda each: (each.misses, each.overhead))
    if best.misses > 0.7 * bare.misses:
        other = _other_causes(workload.netem)
        return None, (
            f"No code helps: the best still misses {best.misses:.2%}, against {bare.misses:.2%} "
            f"with none. Most losses outlast what this deadline and budget can repair{other}."
        )
    if target is not None and best.misses > target:
        return best, f"No code meets the target. The closest is {best.terms.code}:"
    goal = target if target is not None else best.misses + bare.misses / 100
    cheapest = min((each for each in affordable if each.misses <= goal), key=lambda o: o.overhead)
    reason = "meets the target" if target is not None else "does about as well as any in the budget"
    if doubt := _doubt(_most_misses(cheapest, workload), target):
        reason = "may meet it"
    return cheapest, f"{doubt}The cheapest code that {reason} is {cheapest.terms.code}:"


def _other_causes(netem: Netem) -> str:
    """What the link has besides losses, to end a sentence with."""
    causes = {
        "jitter makes messages late": netem.jitter or netem.delay_trace,
        "the queue makes messages late": netem.rate or netem.capacity,
        "stalls make messages late": netem.stalls,
        "packets are over the link's mtu": netem.mtu,
    }
    return "".join(f", or {cause}" for cause, present in causes.items() if present)


def no_code_needed(most_misses: float, target: float | None) -> str:
    if doubt := _doubt(most_misses, target):
        return f"{doubt}No code is needed for what was seen."
    return "No code is needed: this link meets the goal as it is."


def unseen(samples: int) -> float:
    """The highest share, at 95%, of which so many samples might show nothing: the rule of three."""
    return min(3 / samples, 1)


def _most_misses(option: Option, workload: Workload) -> float:
    """A short trace is played in a loop, which narrows the interval but shows nothing new."""
    trace = workload.netem.loss
    looped = unseen(trace.length) if isinstance(trace, Replay) else 0
    return max(option.prediction.estimate.interval[1], looped)


def _doubt(most_misses: float, target: float | None) -> str:
    if target is None or most_misses <= target:
        return ""
    return (
        "The trace or run is too short to show the target: the miss rate could be as high as "
        f"{100 * most_misses:.3g}%. "
    )
