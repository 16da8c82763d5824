"""What the fates of one direction show of the link."""

from typing import NamedTuple

import numpy as np

from midaslink.fec.loss import Span

from ..session.wire.acks import LOST
from . import losses, timing
from .reading import Array
from .timing import Timing

LONGEST_DELAY = 3600.0

OVERTAKEN, BY = 0.1, 0.002
"""Where this share of the packets was overtaken by so many seconds, there is no queue to find."""


class Analysis(NamedTuple):
    delays: Array
    """Above the lowest, for each fate that has a time."""
    timing: Timing | None
    """None if the packets did not keep their order."""
    depth: int | None
    """The bytes at which the queue overflowed, if it did."""
    outages: list[Span]
    scattered: tuple[list[float], float]
    """The share of other losses in each step, and the step."""


def analyse(fates: Array, seconds: float) -> Analysis:
    """At least one fate must have a time."""
    sent, _, _, transit = fates[np.isfinite(fates[:, 3])].T
    delays = timing.above_lowest(sent, transit).clip(max=LONGEST_DELAY)
    left, queue, depth = np.maximum.accumulate(sent + delays), None, None
    if np.mean(left - sent - delays > BY) <= OVERTAKEN:
        queue, depth, overflowed = _queue(fates, left, seconds)
        fates = fates[~overflowed]
    sent, packets, lost = fates[:, 0], fates[:, 1], fates[:, 3] == LOST
    outages, dark = losses.outages(sent, packets, lost)
    scattered = losses.scattered(sent[~dark], packets[~dark], lost[~dark], seconds)
    return Analysis(delays, queue, depth, outages, scattered)


def _queue(fates: Array, left: Array, seconds: float) -> tuple[Timing, int | None, losses.Mask]:
    """With its depth, and the losses that it explains. `left` is of the fates that have a time."""
    sent, packets, size, transit = fates.T
    timed = np.isfinite(transit)
    queue = timing.timing_of(sent[timed], packets[timed], size[timed], left, seconds)
    passed = np.append(0, size[timed].cumsum())
    ahead = passed[timed.cumsum() - timed] - passed[np.searchsorted(left, sent, "right")]
    steps = np.minimum(sent / timing.STEP, len(queue.full) - 1).astype(int)
    return queue, *losses.overflows(ahead, fates, queue.full[steps])
