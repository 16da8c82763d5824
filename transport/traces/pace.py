"""The pace of samples, from their time stamps, and an even grid for those whose pace changes.

Stamps jitter, so a sample stays one step long unless they clearly say otherwise.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray

from .trace import check_length

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

OTHER_PACE = 1.25
"""Paces that differ by less than this factor are one pace and its jitter."""

_NEIGHBOURS = 9  # gaps, whose median is the pace around the middle one
_FAST_SHARE = 0.05  # a faster pace sets the grid if it has this share of the samples
_USUAL = 0.9  # the quantile of the stamps' errors that counts as their noise
_DRIFT = 0.1  # the share by which an outage may differ from its samples' count
_PAUSE = 10  # times the pace: the recorder was suspended, or the clock was set
_SHORTEST_PAUSE = 0.05  # seconds; Linux's ping slows to 10 ms, however fast it was
_FINEST = 1e-6  # seconds: what stamps resolve
_CHUNK = 1 << 16  # windows at a time, since a median copies them


class Grid(NamedTuple):
    """The steps that each sample that arrived holds. All others are lost."""

    starts: Integers
    stops: Integers
    length: int
    step: float


def paces_of(numbers: ArrayLike, times: ArrayLike, stride: int = 10) -> Floats:
    """Estimates of the time from sample to sample. A stride evens out coarse stamps."""
    known = ~np.isnan(times)
    rising, places = np.unique(np.asarray(numbers)[known], return_index=True)
    if (stride := min(stride, len(rising) - 1)) < 1:
        return np.empty(0)
    stamps: Floats = np.asarray(times, float)[known][places]
    return np.asarray((stamps[stride:] - stamps[:-stride]) / (rising[stride:] - rising[:-stride]))


def interval_of(paces: ArrayLike) -> float | None:
    interval = float(f"{np.median(np.asarray(paces)):.3g}") if np.size(paces) else 0
    return interval if interval >= _FINEST else None


def rolling(values: Floats, width: int, reduce: Callable[..., Floats]) -> Floats:
    """`reduce` of the odd number of values around each."""
    windows = sliding_window_view(np.pad(values, width // 2, "reflect"), width)
    chunks = (windows[start : start + _CHUNK] for start in range(0, len(values), _CHUNK))
    return np.concatenate([reduce(chunk, axis=1) for chunk in chunks])


def lay_out(numbers: Integers, sent_at: Floats, length: int, interval: float) -> Grid | None:
    """None if the pace holds. `numbers` rise, and are those of the samples that arrived."""
    counts, spans = np.diff(numbers), np.diff(sent_at)
    if not (timed := ~np.isnan(spans)).any():
        return None
    paces = np.where(timed, spans / counts, interval)
    around = rolling(paces, _NEIGHBOURS, np.median)
    errors = np.abs(paces - around)[timed & (counts == 1)]
    noise = float(np.quantile(errors, _USUAL)) if len(errors) else 0
    if len(paces) < 2 * _NEIGHBOURS or np.quantile(around, _FAST_SHARE) <= 2 * noise:
        around = np.full(len(paces), interval)  # too few stamps, or too coarse, to show a change
    fast = around[around < interval / OTHER_PACE]
    step = (len(fast) >= _FAST_SHARE * len(around) and interval_of(fast)) or interval
    held = np.where(around > OTHER_PACE * step, around / step, 1)

    expected = counts * held * step
    running = (paces > 0) & (paces < np.maximum(_PAUSE * around, _SHORTEST_PAUSE))
    off = np.abs(spans - expected) > np.maximum(held * step + 2 * noise, _DRIFT * expected)
    lost = np.where(running & off, spans, expected) / step - held
    lost = np.where(counts > 1, np.maximum(np.rint(lost), 1), 0)
    if (held == 1).all() and (lost == counts - 1).all():
        return None

    lost = np.append(np.rint(numbers[0] * held[0]), lost)
    after = round((length - 1 - numbers[-1]) * held[-1])
    ends = np.rint(np.cumsum(np.append(held, held[-1])))
    check_length(int(ends[-1] + lost.sum()) + after)
    stops = (ends + np.cumsum(lost)).astype(np.int64)
    starts = stops - np.diff(ends, prepend=0).astype(np.int64)
    return Grid(starts, stops, int(stops[-1]) + after, step)
