"""The link that a trace shows."""

from collections.abc import Sequence
from math import ceil

import numpy as np

from midaslink.fec import ConfigError
from midaslink.fec.loss import TimedReplay

from ..traces import Trace
from .capacity import RateTrace
from .delay_trace import DEFAULT_STEP, SHORTEST_STEP, DelayTrace
from .settings import MAX_LIMIT, Netem


def link_of(trace: Trace, interval: float | None = None) -> Netem:
    """Its losses, delays and capacity, over and over. It has no seed, and drops nothing else.

    `interval` is the time from sample to sample, in place of the trace's own. Without either, each
    packet meets the next sample's loss, and each delay holds for DEFAULT_STEP.
    """
    step = trace.interval if interval is None else interval
    if interval is not None and interval < SHORTEST_STEP:
        raise ConfigError("a trace's interval must be at least 0.1ms")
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


def _delay_trace(delays: Sequence[float], step: float) -> DelayTrace:
    """Samples that are closer than timers can follow are joined, and the longest delay holds."""
    if (together := ceil(SHORTEST_STEP / step)) > 1:
        delays = np.maximum.reduceat(delays, np.arange(0, len(delays), together)).tolist()
    return DelayTrace(delays, max(step * together, SHORTEST_STEP))
