"""The link that a trace or a recorded path shows, as settings of the injector."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import count
from math import ceil
from random import Random
from statistics import median_high

import numpy as np

from midaslink.fec import ConfigError
from midaslink.fec.loss import Span, TimedReplay

from ..connection.parameters import KEEP_ALIVE
from ..connection.wire.acks import LOST
from ..recording.analysis import STEP, analyse
from ..recording.reading import Array, Excerpt
from ..traces.trace import MAX_DELAY, Trace
from .settings import (
    DEFAULT_STEP,
    MAX_LIMIT,
    SHORTEST_STEP,
    DelayTrace,
    LossTrace,
    Netem,
    RateCurve,
    RateTrace,
    check_step,
)

_FEWEST = 20
"""Times of arrival that a direction needs to be replayed."""

_SILENCE = 3.5 * KEEP_ALIVE
"""Seconds with no packet from the peer that are an outage, although no loss was recorded."""

_RANGE = 0.95  # the middle share of recorded delays that drawn ones match


def link_of(trace: Trace, interval: float | None = None) -> Netem:
    """Its losses, delays and capacity, over and over. It has no seed, and drops nothing else.

    `interval` is the time from sample to sample, in place of the trace's own. Without either, each
    packet meets the next sample's loss, and each delay holds for DEFAULT_STEP.
    """
    step = trace.interval if interval is None else interval
    if interval is not None:
        check_step(interval)
    lossy = bool(trace.pattern.bursts)
    delays = trace.delays
    usual = 0.0 if delays is None else float(np.median(delays))
    return Netem(
        loss=trace.pattern if lossy and not step else None,
        timed_loss=TimedReplay(trace.pattern, step) if lossy and step else None,
        delay=max((trace.rtt or 0) / 2 - usual, 0),  # what the delays leave of the round trip
        delay_trace=None if delays is None else _delay_trace(delays, step or DEFAULT_STEP),
        capacity=None if trace.slots is None else RateTrace(trace.slots),
        limit=MAX_LIMIT,
    )


def recorded_link(excerpt: Excerpt) -> Netem:
    """With its way back. Raises ConfigError."""
    there, back = excerpt.there, excerpt.back
    if not _has_enough(there.records):
        raise ConfigError(f"it has under {_FEWEST} timed packets there, too few to replay")
    seconds = max(float(each.records[-1, 0]) for each in (there, back) if len(each.records))
    seconds = max(seconds, STEP)
    labels = [each for each in there.labels if each.at >= excerpt.zero] or there.labels
    rtt = min((label.rtt for label in labels if label.rtt), default=0)
    clean = Netem(delay=min(rtt / 2, MAX_DELAY), limit=MAX_LIMIT)
    incoming = there if there.labels[0].direction == "in" else back
    silences = _silences(incoming.records, seconds)
    mtu = median_high(label.mtu for label in labels)
    forward = _direction(replace(clean, mtu=mtu or None), there.records, silences, seconds)
    if not _has_enough(back.records):
        return forward
    return replace(forward, reverse=_direction(clean, back.records, silences, seconds))


def _delay_trace(delays: Sequence[float], step: float) -> DelayTrace:
    """Samples that are closer than timers can follow are joined, and the longest delay holds."""
    if (together := ceil(SHORTEST_STEP / step)) > 1:
        delays = np.maximum.reduceat(delays, np.arange(0, len(delays), together)).tolist()
    return DelayTrace(delays, max(step * together, SHORTEST_STEP))


def _has_enough(records: Array) -> bool:
    return bool(np.isfinite(records[:, 3]).sum() >= _FEWEST)


def _silences(incoming: Array, seconds: float) -> list[Span]:
    if not len(incoming):
        return []
    heard = np.concatenate([[0], incoming[incoming[:, 3] != LOST, 0], [seconds]])
    return [(heard[i], heard[i + 1]) for i in np.flatnonzero(np.diff(heard) > _SILENCE)]


def _direction(clean: Netem, records: Array, silences: list[Span], seconds: float) -> Netem:
    delays, queue, depth, outages, (shares, step) = analyse(records, seconds)
    lossy = replace(
        clean,
        timed_loss=_Blackouts(tuple(sorted(outages + silences)), seconds),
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


@dataclass(frozen=True)
class _Blackouts:
    spans: tuple[Span, ...] = field(repr=False, hash=False)
    lap: float

    def blackouts(self, rng: Random) -> Iterator[Span]:
        for start in count(0, self.lap) if self.spans else ():
            yield from ((start + begin, start + end) for begin, end in self.spans)
