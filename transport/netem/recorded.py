"""The two directions of a recorded path, as settings of the injector."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import count
from random import Random
from statistics import median_high

import numpy as np

from midaslink.fec import ConfigError
from midaslink.fec.loss import Span

from ..recording.analysis import analyse
from ..recording.reading import Array, Excerpt
from ..recording.timing import STEP
from ..session.stream import KEEP_ALIVE
from ..session.wire.acks import LOST
from ..traces.trace import MAX_DELAY
from .capacity import RateCurve
from .delay_trace import DelayTrace
from .settings import MAX_LIMIT, LossTrace, Netem

FEWEST = 20
"""Times of arrival that a direction needs to be replayed."""

SILENCE = 3.5 * KEEP_ALIVE
"""Seconds with no packet from the peer that are an outage, although no fate of it was learnt."""

_RANGE = 0.95  # the middle share of recorded delays that drawn ones match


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
    seconds = max(seconds, STEP)
    labels = [each for each in there.labels if each.at >= excerpt.zero] or there.labels
    rtt = min((label.rtt for label in labels if label.rtt), default=0)
    clean = Netem(delay=min(rtt / 2, MAX_DELAY), limit=MAX_LIMIT)
    incoming = there if there.labels[0].direction == "in" else back
    silences = _silences(incoming.fates, seconds)
    mtu = median_high(label.mtu for label in labels)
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
    delays, queue, depth, outages, (shares, step) = analyse(fates, seconds)
    lossy = replace(
        clean,
        timed_loss=Blackouts(tuple(sorted(outages + silences)), seconds),
        loss_trace=LossTrace(shares, step) if any(shares) else None,
    )
    if not queue:  # a recorded delay would keep the order, so it is drawn at random
        low, high = np.quantile(delays, [(1 - _RANGE) / 2, (1 + _RANGE) / 2])
        jitter = float(high - low) / _RANGE / 2
        return replace(lossy, delay=clean.delay + jitter, jitter=jitter)
    return replace(
        lossy,
        capacity=RateCurve((STEP * np.arange(len(queue.totals))).tolist(), queue.totals.tolist()),
        delay_trace=DelayTrace(queue.delays.tolist(), STEP),
        byte_limit=depth,
    )
