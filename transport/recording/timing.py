"""Splits recorded delays in two: the queue behind our own packets, and the rest.

The first is replayed as a capacity, so that it shrinks with the traffic. The rest is replayed as a
delay, since sending less would not have helped. They are told apart as in paths/capacity.py.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..session.paths.capacity import BLUR, HEELS
from ..session.stats.tape import DRIFT
from .reading import Array

STEP = 0.005
"""Seconds for which a rate or a delay holds."""

REACHES = 0.25, 2.0, 30.0
"""A rate is taken over so many seconds either way: the first that holds enough packets."""

ENOUGH = 4000
"""Bytes that were sent on the heels of others."""

OURS = 0.5
"""The wait is behind our own packets if they left at this share of the link's rate."""

FASTEST = 125e6
"""Bytes a second, where the packets showed no limit."""


class Timing(NamedTuple):
    totals: Array
    """The bytes that could have crossed by each step."""
    delays: Array
    """For each step, what a packet that leaves the bottleneck then is further delayed by."""
    full: NDArray[np.bool_]
    """For each step, whether our own packets kept the link busy."""


def above_lowest(times: Array, delays: Array) -> Array:
    from_before = np.minimum.accumulate(delays - DRIFT * times) + DRIFT * times
    from_after = np.minimum.accumulate((delays + DRIFT * times)[::-1])[::-1] - DRIFT * times
    return np.maximum(delays - np.minimum(from_before, from_after), 0)


def timing_of(sent: Array, count: Array, size: Array, left: Array, seconds: float) -> Timing:
    """Of packets that arrived. `left` is when they left the bottleneck, and never falls."""
    grid = np.arange(0, seconds + STEP, STEP)
    service = left - np.maximum(sent, np.append(0, left[:-1]))
    on_heels = np.diff(sent, prepend=-1) <= HEELS + np.append(0, service[:-1]) / 2
    edges = np.column_stack([left - service, left]).ravel()

    def by_step(amounts: Array) -> Array:
        """Each packet's amount is spread over its service."""
        after = amounts.cumsum()
        so_far: Array = np.interp(grid, edges, np.column_stack([after - amounts, after]).ravel())
        return so_far[1:] - so_far[:-1]

    served, busy = by_step(size), by_step(service)
    sure_bytes = by_step(np.where(on_heels, size, size * (count - 1) / count))
    sure_time = by_step(service * on_heels)
    rate = np.full_like(served, FASTEST)
    for reach in reversed(REACHES):
        enough = _around(sure_bytes, reach) >= ENOUGH
        rate = np.where(enough, _rate(sure_bytes, sure_time, reach), rate)
    least = _rate(served, busy, REACHES[0])
    full = (least >= OURS * rate) & (least < FASTEST)
    rate = np.where(full, least, rate)
    room = np.where(
        full, served + rate * np.maximum(STEP - busy, 0), np.maximum(served, rate * STEP)
    )
    totals = np.append(0, room.cumsum())

    passed = size.cumsum()
    spent = passed + np.maximum.accumulate(np.interp(sent, grid, totals) - passed + size)
    foreseen = np.maximum(np.interp(spent, totals, grid), sent)
    delays = np.interp(grid[:-1] + STEP / 2, foreseen, np.maximum(left - foreseen, 0))
    return Timing(totals, delays, full)


def _around(amounts: Array, reach: float) -> Array:
    """For each step, the sum over so many seconds either way."""
    steps = int(reach / STEP)
    totals: Array = np.pad(amounts, (steps + 1, steps)).cumsum()
    return totals[2 * steps + 1 :] - totals[: len(amounts)]


def _rate(sizes: Array, seconds: Array, reach: float) -> Array:
    size, time = _around(sizes, reach), _around(seconds, reach) - BLUR
    return np.divide(size, time, out=np.full_like(size, FASTEST), where=size < FASTEST * time)
