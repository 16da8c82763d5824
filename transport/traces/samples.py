"""Makes a trace of numbered samples, from those that arrived."""

from array import array
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from midaslink.fec.units import format_time

from .pace import Floats, Integers, lay_out
from .trace import Trace, check_length, pattern_of

MAX_DELAYS = 10**7
"""Samples. Their delays take 80 MB, however few of them arrived."""


class Samples(NamedTuple):
    """Those of `length` samples that arrived, in any order. NaN stands for what is unknown."""

    length: int
    numbers: ArrayLike
    """Counted from 0. Where one comes twice, the first counts."""
    delays: ArrayLike
    """Seconds one way."""
    sent_at: ArrayLike | None = None
    """With these, a trace whose pace changes is laid out by time."""


def trace_of(
    kind: str,
    samples: Samples,
    interval: float | None = None,
    rtt: float | None = None,
    notes: Iterable[str] = (),
) -> Trace:
    check_length(samples.length)
    numbers, firsts = np.unique(np.asarray(samples.numbers, np.int64), return_index=True)
    starts, stops, length, told = numbers, numbers + 1, samples.length, list(notes)
    if interval and samples.sent_at is not None:
        sent_at = np.asarray(samples.sent_at, float)[firsts]
        if grid := lay_out(numbers, sent_at, length, interval):
            starts, stops, length, interval = grid
            told.append(
                f"Its pace changes, so its {samples.length:,} samples were laid out by their time "
                f"stamps as {length:,} steps of {format_time(interval)}."
            )
    begins, ends = np.append(0, stops), np.append(starts, length)
    bursts = (range(begins[gap], ends[gap]) for gap in np.flatnonzero(begins < ends))
    pattern = pattern_of(bursts, length)
    delays = np.asarray(samples.delays, float)[firsts]
    known, filled = ~np.isnan(delays), None
    if known.any() and length > MAX_DELAYS:
        told.append(f"Its delays are left out, since it spans over {MAX_DELAYS:,} samples.")
    elif known.any():
        filled = _filled(starts[known], delays[known], length)
    return Trace(kind, pattern, interval, rtt, delays=filled, notes=tuple(told))


def median_of(values: ArrayLike) -> float | None:
    """Of those that are known. None unless it is above zero."""
    known = np.asarray(values, float)[~np.isnan(values)]
    return max(float(np.median(known)), 0) or None if len(known) else None


def _filled(places: Integers, delays: Floats, length: int) -> "array[float]":
    """Each delay holds until the next, and the first from the start."""
    return array("d", np.repeat(delays, np.diff(places[1:], prepend=0, append=length)).tobytes())
