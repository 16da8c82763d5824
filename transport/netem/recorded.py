"""The two directions of a recorded path, as settings of the injector."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import count
from random import Random
from statistics import median

import numpy as np

from midaslink.fec import ConfigError
from midaslink.fec.loss import Span

from ..recording import losses, timing
from ..recording.reading import Array, Excerpt
from ..session.stream import KEEP_ALIVE
from ..session.wire.acks import LOST
from .capacity import RateCurve
from .delay_trace import DelayTrace
from .settings import MAX_LIMIT, LossTrace, Netem
from .traces.series import MAX_DELAY

FEWEST = 20
"""Times of arrival that a direction needs to be replayed."""

SILENCE = 3.5 * KEEP_ALIVE
"""Seconds with no packet from the peer that are an outage, although no fate of it was learnt."""

OVERTAKEN, BY = 0.1, 0.002
"""Where this share of the packets was overtaken by so many seconds, the delay is drawn at random,
since a recorded one keeps the order."""

_RANGE = 0.95  # of such delays, the middle share that the drawn ones match


@dataclass(frozen=True)
class Blackouts:
    spans: tuple[Span, ...] = field(repr=False, hash=False)
    lap: float

    def blackouts(self, rng: Random) -> Iterator[Span]:
        for start in count(0, self.lap) if self.spans else ():
            yield from ((start + begin, start + end) for begin, end in self.spans)


def recorded_link(excerpt: Excerpt) -> Netem:
    """With its way back. Raises ConfigError."""
    there, back = excerpt.there, excerpt.back
    if not _has_enough(there.fates):
        raise ConfigError(f"it has under {FEWEST} timed packets there, too few to replay")
    seconds = max(float(each.fates[-1, 0]) for each in (there, back) if len(each.fates))
    seconds = max(seconds, timing.STEP)
    labels = [each for each in there.labels if each.at >= excerpt.zero] or there.labels
    rtt = min((label.rtt for label in labels if label.rtt), default=0)
    clean = Netem(delay=min(rtt / 2, MAX_DELAY), limit=MAX_LIMIT)
    incoming = there if there.labels[0].direction == "in" else back
    silences = _silences(incoming.fates, seconds)
    mtu = int(median(label.mtu for label in labels))
    forward = _direction(replace(clean, mtu=mtu or None), there.fates, silences, seconds)
    if not _has_enough(back.fates):
        return forward
    return replace(forward, reverse=_direction(clean, back.fates, silences, seconds))


def _has_enough(fates: Array) -> bool:
    return bool(np.isfinite(fates[:, 3]).sum() >= FEWEST)


def _silences(incoming: Array, seconds: float) -> list[Span]:
    if not len(incoming):
        return []
    heard = np.concatenate([[0], incoming[incoming[:, 3] != LOST, 0], [seconds]])
    return [(heard[i], heard[i + 1]) for i in np.flatnonzero(np.diff(heard) > SILENCE)]


def _direction(clean: Netem, fates: Array, silences: list[Span], seconds: float) -> Netem:
    sent, _, _, delay = fates[np.isfinite(fates[:, 3])].T
    left = sent + timing.above_lowest(sent, delay).clip(max=MAX_DELAY)
    in_order = np.maximum.accumulate(left)
    if np.mean(in_order - left > BY) > OVERTAKEN:
        low, high = np.quantile(left - sent, [(1 - _RANGE) / 2, (1 + _RANGE) / 2])
        jitter = float(high - low) / _RANGE / 2
        netem = replace(clean, delay=clean.delay + jitter, jitter=jitter)
    else:
        netem, overflowed = _with_queue(clean, fates, in_order, seconds)
        fates = fates[~overflowed]
    return _with_losses(netem, fates, silences, seconds)


def _with_queue(
    clean: Netem, fates: Array, left: Array, seconds: float
) -> tuple[Netem, losses.Mask]:
    """And the losses that this explains. `left` is of the fates that have a time."""
    sent, packets, size, delay = fates.T
    timed = np.isfinite(delay)
    totals, delays, full = timing.timing_of(sent[timed], packets[timed], size[timed], left, seconds)
    passed = np.append(0, size[timed].cumsum())
    ahead = passed[timed.cumsum() - timed] - passed[np.searchsorted(left, sent, "right")]
    steps = np.minimum(sent / timing.STEP, len(full) - 1).astype(int)
    limit, overflowed = losses.overflows(ahead, fates, full[steps])
    capacity = RateCurve((timing.STEP * np.arange(len(totals))).tolist(), totals.tolist())
    trace = DelayTrace(delays.tolist(), timing.STEP)
    return replace(clean, capacity=capacity, delay_trace=trace, byte_limit=limit), overflowed


def _with_losses(netem: Netem, fates: Array, silences: list[Span], seconds: float) -> Netem:
    sent, packets, lost = fates[:, 0], fates[:, 1], fates[:, 3] == LOST
    spans, dark = losses.outages(sent, packets, lost)
    shares, step = losses.scattered(sent[~dark], packets[~dark], lost[~dark], seconds)
    return replace(
        netem,
        timed_loss=Blackouts(tuple(sorted(spans + silences)), seconds),
        loss_trace=LossTrace(shares, step) if any(shares) else None,
    )
