"""The link that `plan` is asked about: a trace or a netem line, and what it looks like."""

from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from midaslink.fec.loss import Replay, TimedReplay, bursts
from midaslink.fec.units import format_time
from midaslink.transport.netem.settings import MAX_LIMIT, Netem
from midaslink.transport.netem.traces import Trace

from ..common.options import DEFAULT_SEED
from .predict import Traffic

_SURVEYED = 200_000
_USUAL_DELAY = 0.95  # the quantile of a delay trace; room for its rare peaks would cost all repair


@dataclass(frozen=True)
class Channel:
    netem: Netem
    trace: Trace
    """The user's, or a survey of the netem line."""
    step: float
    """Seconds from sample to sample."""
    timed: bool
    """Whether the samples came at their own pace, and not one for each packet."""
    notes: list[str]

    @classmethod
    def of_trace(cls, trace: Trace, interval: float | None, traffic: Traffic) -> "Channel":
        notes = [f"Read as {trace.kind}."]
        if trace.ones_assumed:
            notes.append("Took 1 to mean lost; if it means received, add --ones received.")
        clean = Netem(delay=(trace.rtt or 0) / 2, limit=MAX_LIMIT, seed=DEFAULT_SEED)
        if step := interval or trace.interval:
            notes.append(f"Took each lost sample as {format_time(step)} of outage.")
            netem = replace(clean, timed_loss=TimedReplay(trace.pattern, step))
        else:
            notes.append(
                "Took each sample as one packet on the wire. If they were taken at a steady pace, "
                "give it with --trace-interval."
            )
            netem = replace(clean, loss=trace.pattern)
        return cls(netem, trace, step or traffic.interval, bool(step), notes)

    @classmethod
    def of_netem(cls, netem: Netem, traffic: Traffic) -> "Channel":
        lost = takewhile(_SURVEYED.__gt__, netem.erasures(traffic.interval, _SURVEYED))
        survey = Trace("a netem line", Replay(tuple(bursts(lost)), _SURVEYED))
        note = "That counts losses alone. The codes below also meet the rest of the netem line."
        return cls(netem, survey, traffic.interval, False, [] if netem.only_erases else [note])

    def with_round_trip(self, rtt: float | None, deadline: float) -> "Channel":
        if not rtt and self.netem.base_delay:
            return self
        note = "Took the round trip to be too long to resend; if you know it, give --rtt."
        recorded = self.netem.base_delay - self.netem.delay
        netem = replace(self.netem, delay=max(rtt / 2 - recorded, 0) if rtt else deadline)
        queues = netem.rate or netem.capacity or netem.stalls
        return replace(
            self,
            netem=replace(netem, limit=netem.limit if queues else MAX_LIMIT),
            notes=self.notes + [note] * (not rtt),
        )

    @property
    def jitter(self) -> float:
        """About how far the delay ranges."""
        drawn = self.netem.jitter * (2 if self.netem.distribution == "uniform" else 5)
        if not (trace := self.netem.delay_trace):
            return drawn
        return drawn + float(np.quantile(trace.delays, _USUAL_DELAY)) - trace.lowest

    @property
    def samples(self) -> int:
        return self.trace.pattern.length

    @property
    def isolated_loss(self) -> float:
        """The share of packets lost alone. In a timed trace even one sample is an outage."""
        return 0 if self.timed else self.trace.histogram[1] / self.samples

    def too_coarse_for(self, deadline: float) -> bool:
        return self.timed and self.step > deadline / 3

    def bins(self) -> list[tuple[int, int, int]]:
        """The histogram as (shortest, longest, bursts), in bins that widen."""
        histogram, bins, low = self.trace.histogram, [], 1
        while low <= max(histogram, default=0):
            high = low if low < 5 else 2 * low - 2
            bins.append((low, high, sum(n for size, n in histogram.items() if low <= size <= high)))
            low = high + 1
        return bins
