"""What each candidate is tried on: how many messages, and how much of a long trace.

Recorded losses and delays are shortened, so that a long trace is quick to play.
"""

from __future__ import annotations

from array import array
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from math import ceil, inf
from typing import Literal, NamedTuple, Self

import numpy as np

from midaslink.apps.trials.prediction import Traffic
from midaslink.fec.loss import Replay, TimedReplay
from midaslink.fec.units import format_time
from midaslink.transport.netem.settings import MAX_LIMIT, DelayTrace, Netem

from .channel import Channel

MESSAGES = 40_000
"""For each candidate on a netem line. A trace gets one for each sample, up to this."""

FEWEST_MESSAGES = 10_000
MOST_MESSAGES = 160_000
FEWEST_REPLAYED = 300
"""Of a session's recording. Each lap has the same outages, so more would show little."""

TIMED_SHARE = 0.7
"""Messages for each sample of a timed trace. With more, 10,000 lossy lines take over 15 s."""

_DENSEST = 48  # messages a deadline; more show nothing new
_THINNEST_FRAME = 2  # messages in a mean frame; with fewer, video would lose its shape

STRETCHES = 40

HARMLESS_DELAY = 0.5
"""Of the deadline. A delay up to this makes no message late, unless there is a loss nearby."""

SHORTEST_CALM = 2.2
"""Deadlines. Every repair is over by then, and misses on either side count as separate events."""


class Effort(NamedTuple):
    """How a trace is fitted into the time that a plan may take."""

    messages: float
    """As a multiple of the trace's allowance."""
    sparsest: float
    """The fewest messages a deadline to which the traffic is thinned."""
    skips_calm: Literal["always", "to fit", "never"]


STEADY = Effort(1, 16, "always")
"""A code with a set burst learns nothing from a calm. On a thinner stream it repairs too much."""

SLOTTED = Effort(1, inf, "always")
"""A fixed code is built for the traffic's own pace."""

ADAPTING = Effort(3, 8, "never")
"""The automatic code spends more when outages come closer together, so it gets the true times."""

PROBING = Effort(0.8, 8, "to fit")
"""The search for a deadline needs no overhead, but it must meet the rare events."""


class Workload(NamedTuple):
    netem: Netem
    traffic: Traffic
    """It may be thinner than the user's."""
    messages: int
    played: float
    """The share of the trace that the messages meet; 1 where there is none, or it is all clean."""
    skipped: int = 0
    """Messages that are not sent and count as on time, since they fall in a calm."""

    @classmethod
    def of(cls, channel: Channel, traffic: Traffic, deadline: float, effort: Effort) -> Workload:
        netem = channel.netem
        if timeline := Timeline.of(netem):
            return cls._of_timeline(timeline, netem, traffic, deadline, effort)
        messages, played = MESSAGES, 1.0
        if channel.recorded and netem.capacity:
            messages = min(ceil(_lap(netem) / traffic.interval), MOST_MESSAGES)
            messages = max(messages, FEWEST_MESSAGES if channel.trace.slots else FEWEST_REPLAYED)
        elif channel.recorded:
            messages = _allowance(channel.samples)
        if isinstance(netem.loss, Replay):
            part, played = excerpt(netem.loss, messages)
            netem = replace(netem, loss=part)
        elif isinstance(timed := netem.timed_loss, TimedReplay) and not _lap(netem):
            part, played = excerpt(timed.replay, ceil(messages * traffic.interval / timed.interval))
            netem = replace(netem, timed_loss=replace(timed, replay=part))
        return cls(netem, traffic, messages, min(played, _share_of_lap(netem, traffic, messages)))

    @classmethod
    def _of_timeline(
        cls, whole: Timeline, netem: Netem, traffic: Traffic, deadline: float, effort: Effort
    ) -> Workload:
        """Without a queue the misses hardly depend on the rate, so the traffic may be thinned."""
        allowed = ceil(effort.messages * _allowance(whole.pattern.length, TIMED_SHARE))
        busy = whole.condensed(deadline, 0) if effort.skips_calm == "always" else whole
        interval = min(max(busy.seconds / allowed, deadline / _DENSEST), deadline / effort.sparsest)
        if traffic.fps:
            interval = min(interval, 1 / (_THINNEST_FRAME * traffic.fps))
        if interval > traffic.interval:
            traffic = traffic._replace(size=min(traffic.size, 1316), interval=interval)
        seconds = allowed * traffic.interval
        if effort.skips_calm == "to fit":
            busy = whole.condensed(deadline, seconds)
        part = busy.excerpt(deadline, seconds)
        messages = ceil(part.seconds / traffic.interval)
        played = part.seconds / busy.seconds if busy.trouble(deadline).bursts else 1
        skipped = round(messages * (whole.seconds / busy.seconds - 1))
        return cls(part.on(netem), traffic, messages, played, skipped)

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
                f"{min(100 * lap, 99.9):.3g}% of it. In a netem line, `from` picks the part."
            )
        return notes


def _allowance(samples: int, share: float = 1) -> int:
    return min(round(share * max(samples, FEWEST_MESSAGES)), MESSAGES)


def _lap(netem: Netem) -> float:
    return max((each.lap for each in (netem.capacity, netem.delay_trace) if each), default=0)


def _share_of_lap(netem: Netem, traffic: Traffic, messages: int) -> float:
    """A queue remembers, so a changing rate, and the delays beside it, are played in one piece."""
    return min(round(messages * traffic.interval / lap, 9), 1) if (lap := _lap(netem)) else 1


@dataclass(frozen=True)
class Timeline:
    """A link that is nothing but losses and delays on one timeline, so that it can be cut."""

    pattern: Replay
    delays: Sequence[float] | None
    step: float

    @classmethod
    def of(cls, netem: Netem) -> Self | None:
        lost, delays = netem.timed_loss, netem.delay_trace
        rest = replace(netem, timed_loss=None, delay_trace=None)
        if not _only_delays(rest) or (delays and delays.start):
            return None
        if delays and not lost:
            return cls(Replay((), len(delays.delays)), delays.delays, delays.step)
        if not isinstance(lost, TimedReplay):
            return None
        if delays and (len(delays.delays), delays.step) != (lost.replay.length, lost.interval):
            return None
        return cls(lost.replay, delays.delays if delays else None, lost.interval)

    def on(self, netem: Netem) -> Netem:
        """The link with this timeline in place of its own."""
        delays = None if self.delays is None else DelayTrace(self.delays, self.step)
        lost = netem.timed_loss and TimedReplay(self.pattern, self.step)
        return replace(netem, timed_loss=lost, delay_trace=delays)

    @property
    def seconds(self) -> float:
        return self.pattern.length * self.step

    def trouble(self, deadline: float) -> Replay:
        """The samples that are lost or slow. A slow one holds up those behind it."""
        if self.delays is None:
            return self.pattern
        delays, sent = np.asarray(self.delays), np.arange(self.pattern.length) * self.step
        bad = np.maximum.accumulate(sent + delays) - sent > delays.min() + HARMLESS_DELAY * deadline
        for burst in self.pattern.bursts:
            bad[burst.start : burst.stop] = True
        edges = np.flatnonzero(np.diff(bad, prepend=False, append=False)).tolist()
        return Replay(tuple(map(range, edges[::2], edges[1::2])), self.pattern.length)

    def condensed(self, deadline: float, seconds: float) -> Timeline:
        """With all its trouble, and its longest calms cut down until it lasts about so long."""
        trouble = self.trouble(deadline).bursts
        starts = np.array([0, *(each.stop for each in trouble)])
        calms = np.array([*(each.start for each in trouble), self.pattern.length]) - starts
        room = seconds / self.step - sum(map(len, trouble))
        lengths = range(ceil(SHORTEST_CALM * deadline / self.step), self.pattern.length)
        fitting = bisect_right(lengths, room, key=lambda most: np.minimum(calms, most).sum())
        longest = lengths.start + max(fitting - 1, 0)
        cut = calms > longest
        stops = starts[cut] + longest // 2  # the middle of a calm goes
        resumes = stops + calms[cut] - longest
        kept = map(range, [0, *resumes.tolist()], [*stops.tolist(), self.pattern.length])
        return self._only(list(kept))

    def excerpt(self, deadline: float, seconds: float) -> Timeline:
        samples = ceil(seconds / self.step)
        if self.pattern.length <= samples:
            return self
        return self._only(_stretches(self.trouble(deadline), samples))

    def _only(self, parts: list[range]) -> Timeline:
        delays = None
        if self.delays is not None:
            whole = np.asarray(self.delays, float)
            delays = array("d", b"".join(whole[each.start : each.stop].tobytes() for each in parts))
        return Timeline(_joined(self.pattern, parts), delays, self.step)


def is_calm(netem: Netem, deadline: float) -> bool:
    """Whether it is plain, without a session, that nothing can miss this deadline."""
    if timeline := Timeline.of(netem):
        return not timeline.trouble(deadline).bursts
    return _only_delays(netem)


def _only_delays(netem: Netem) -> bool:
    return replace(netem, delay=0, seed=None) == Netem(limit=MAX_LIMIT)


def excerpt(whole: Replay, samples: int) -> tuple[Replay, float]:
    """At most so many samples that stand for the whole, and their share of it."""
    if whole.length <= samples or not whole.bursts:
        return whole, 1
    part = _joined(whole, _stretches(whole, samples))
    return part, part.length / whole.length


def _stretches(whole: Replay, samples: int) -> list[range]:
    """The whole is cut into stretches, which are ranked by their losses.

    Those at even steps through the ranking are given in the order of time, so good and bad times
    each get their share.
    """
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
    return [range(start, start + size) for start in chosen]


def _joined(whole: Replay, parts: list[range]) -> Replay:
    bursts, kept, length = whole.bursts, [], 0
    stops = [burst.stop for burst in bursts]
    for part in parts:
        start, stop, shift = part.start, part.stop, length - part.start
        for burst in bursts[bisect_right(stops, start) : bisect_right(stops, stop) + 1]:
            if piece := range(max(burst.start, start) + shift, min(burst.stop, stop) + shift):
                kept.append(piece)
        length += len(part)
    return Replay(tuple(kept), length)
