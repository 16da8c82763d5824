"""The link that `plan` is asked about: a trace or a netem line, and what it looks like."""

from collections import Counter
from dataclasses import dataclass, replace

from midaslink.fec.loss import TimedReplay, burst_lengths
from midaslink.fec.units import format_time
from midaslink.transport.netem.settings import Netem
from midaslink.transport.traces import Trace

from .predict import Traffic

_SURVEYED = 200_000


@dataclass(frozen=True)
class Channel:
    netem: Netem
    samples: int
    histogram: Counter[int]
    """How many bursts there are of each length, in samples."""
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
        delay = (trace.rtt or 0) / 2
        if step := interval or trace.interval:
            notes.append(f"Took each lost sample as {format_time(step)} of outage.")
            netem = Netem(
                timed_loss=TimedReplay(trace.pattern, step), delay=delay, limit=10**6, seed=1
            )
        else:
            notes.append(
                "Took each sample as one packet on the wire. If they were taken at a steady pace, "
                "give it with --trace-interval."
            )
            netem = Netem(loss=trace.pattern, delay=delay, limit=10**6, seed=1)
        length = trace.pattern.length
        return cls(netem, length, trace.histogram, step or traffic.interval, bool(step), notes)

    @classmethod
    def of_netem(cls, netem: Netem, traffic: Traffic) -> "Channel":
        histogram = burst_lengths(netem.erasures(traffic.interval, _SURVEYED), _SURVEYED)
        return cls(netem, _SURVEYED, histogram, traffic.interval, False, [])

    def with_round_trip(self, rtt: float | None, deadline: float) -> "Channel":
        if not rtt and self.netem.delay:
            return self
        note = f"Took the round trip to be {format_time(2 * deadline)}; if it is less, give --rtt."
        netem = replace(self.netem, delay=rtt / 2 if rtt else deadline)
        return replace(
            self,
            netem=replace(netem, limit=netem.limit if netem.rate else 10**6),
            notes=self.notes + [note] * (not rtt),
        )

    @property
    def jitter(self) -> float:
        """About how far the delay ranges."""
        return self.netem.jitter * (2 if self.netem.distribution == "uniform" else 5)

    @property
    def lost(self) -> int:
        return sum(length * count for length, count in self.histogram.items())

    @property
    def isolated_loss(self) -> float:
        """The share of packets lost alone. In a timed trace even one sample is an outage."""
        return 0 if self.timed else self.histogram[1] / self.samples

    def too_coarse_for(self, deadline: float) -> bool:
        return self.timed and self.step > deadline / 3

    def bins(self) -> list[tuple[int, int, int]]:
        """The histogram as (shortest, longest, bursts), in bins that widen."""
        bins, low = [], 1
        while low <= max(self.histogram, default=0):
            high = low if low < 5 else 2 * low - 2
            bins.append(
                (low, high, sum(n for size, n in self.histogram.items() if low <= size <= high))
            )
            low = high + 1
        return bins
