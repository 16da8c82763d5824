"""What each candidate is tried on: how many messages, and how much of a long trace."""

from bisect import bisect_right
from dataclasses import replace
from itertools import accumulate
from math import ceil
from typing import NamedTuple

from midaslink.fec.loss import Replay, TimedReplay
from midaslink.fec.units import format_time
from midaslink.transport.netem.settings import Netem

from .channel import Channel
from .predict import Traffic

MESSAGES = 40_000
"""For each candidate, unless a timed trace needs more to be played whole."""

MOST_MESSAGES = 160_000
STRETCHES = 40

_DENSE, _SPARSE = 48, 8  # messages a deadline
_THINNEST_FRAME = 2  # messages in a mean frame; with fewer, video would lose its shape


class Workload(NamedTuple):
    netem: Netem
    traffic: Traffic
    """It may be thinner than the user's."""
    messages: int
    played: float
    """The share of the trace that the messages meet; 1 where there is none, or it is all clean."""

    @classmethod
    def of(cls, channel: Channel, traffic: Traffic, deadline: float) -> "Workload":
        traffic, messages = _thinned(channel, traffic, deadline)
        netem, played = channel.netem, 1.0
        if isinstance(netem.loss, Replay):
            part, played = excerpt(netem.loss, messages)
            netem = replace(netem, loss=part)
        elif isinstance(timed := netem.timed_loss, TimedReplay):
            part, played = excerpt(timed.replay, ceil(messages * traffic.interval / timed.interval))
            netem = replace(netem, timed_loss=replace(timed, replay=part))
        return cls(netem, traffic, messages, min(played, _share_of_lap(netem, traffic, messages)))

    @property
    def notes(self) -> list[str]:
        """What was left out, in words."""
        notes, lap = [], _share_of_lap(self.netem, self.traffic, self.messages)
        if self.played < lap:
            notes.append(
                f"Played {min(100 * self.played, 99.9):.3g}% of the trace, in stretches from all "
                "over it that give good and bad times their share."
            )
        if lap < 1:
            seconds = format_time(round(self.messages * self.traffic.interval, 1))
            notes.append(
                f"Played {seconds} of the changing rate or delay, which is "
                f"{min(100 * lap, 99.9):.3g}% of it. After a trace's file, `from` picks the part."
            )
        return notes


def _share_of_lap(netem: Netem, traffic: Traffic, messages: int) -> float:
    """A queue remembers, so a changing rate or delay is played in one piece."""
    lap = max((each.lap for each in (netem.capacity, netem.delay_trace) if each), default=0)
    return min(messages * traffic.interval / lap, 1) if lap else 1


def _thinned(channel: Channel, traffic: Traffic, deadline: float) -> tuple[Traffic, int]:
    """Under blackouts alone the misses hardly depend on the rate, so a long trace gets less."""
    if not channel.timed:
        return traffic, MESSAGES
    seconds = channel.samples * channel.step
    interval = min(max(seconds / MOST_MESSAGES, deadline / _DENSE), deadline / _SPARSE)
    if traffic.fps:
        interval = min(interval, 1 / (_THINNEST_FRAME * traffic.fps))
    interval = max(interval, traffic.interval)
    thinned = traffic._replace(size=min(traffic.size, 1316), interval=interval)
    return thinned, min(ceil(seconds / interval), MOST_MESSAGES)


def excerpt(whole: Replay, samples: int) -> tuple[Replay, float]:
    """At most so many samples that stand for the whole, and their share of it.

    The whole is cut into stretches, which are ranked by their losses. Those at even steps through
    the ranking are played in the order of time, so good and bad times each get their share.
    """
    if whole.length <= samples or not whole.bursts:
        return whole, 1
    count = min(STRETCHES, samples)
    size, bursts = samples // count, whole.bursts
    stops, totals = [burst.stop for burst in bursts], [0, *accumulate(map(len, bursts))]

    def lost_before(sample: int) -> int:
        over = bisect_right(stops, sample)
        return totals[over] + (max(sample - bursts[over].start, 0) if over < len(bursts) else 0)

    steps = ceil(whole.length / size) - 1
    starts = (step * (whole.length - size) // steps for step in range(steps + 1))
    ranked = sorted(starts, key=lambda start: lost_before(start + size) - lost_before(start))
    chosen = sorted(ranked[(2 * place + 1) * len(ranked) // (2 * count)] for place in range(count))
    kept = []
    for place, start in enumerate(chosen):
        stop, shift = start + size, place * size - start
        for burst in bursts[bisect_right(stops, start) : bisect_right(stops, stop) + 1]:
            if part := range(max(burst.start, start) + shift, min(burst.stop, stop) + shift):
                kept.append(part)
    return Replay(tuple(kept), count * size), count * size / whole.length
