"""What each candidate is tried on: how many messages, and how much of a long trace."""

from dataclasses import replace
from math import ceil, inf
from typing import Literal, NamedTuple

from midaslink.apps.trials.prediction import Traffic
from midaslink.fec.loss import Replay, TimedReplay
from midaslink.fec.units import format_time
from midaslink.transport.netem.settings import Netem

from .channel import Channel
from .timeline import Timeline, excerpt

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
    def of(cls, channel: Channel, traffic: Traffic, deadline: float, effort: Effort) -> "Workload":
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
    ) -> "Workload":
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
