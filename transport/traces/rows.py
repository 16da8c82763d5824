"""Numbers the rows of a table that has only their times, so that missing rows show as lost."""

import numpy as np

from .pace import OTHER_PACE, Floats, Integers, rolling
from .trace import check_length

_FIRST_GUESS = 0.2  # the quantile of the gaps that is one step, even if most rows are missing
_ON_GRID = 0.3  # steps: how far from a whole number of them a gap may be
_MOST = 0.9  # the share of the gaps that must be on the grid
_STEADY = 21  # rows; so many long gaps in a row are a slower pace, and not losses
_SAME = 1e-6  # seconds


def number_rows(times: Floats, round_trips: Floats) -> tuple[Integers, Floats] | None:
    """Each row's number and time of sending, or None if the rows keep no pace.

    The times may be of sending or of the reply, and the ones that are more even were of sending.
    """
    if len(times) < 2:
        return None
    usual = np.nanmedian(round_trips) if not np.isnan(round_trips).all() else 0
    readings = (times, times - np.nan_to_num(round_trips, nan=usual))
    fits = [(*fit, sent_at) for sent_at in readings if (fit := _fit(sent_at))]
    if not fits:
        return None
    _, numbers, sent_at = min(fits, key=lambda fit: fit[0])
    return numbers, sent_at


def _fit(times: Floats) -> tuple[float, Integers] | None:
    """How far the gaps are from whole steps, and the numbers."""
    order = np.argsort(times, kind="stable")
    gaps = np.diff(times[order])
    if (distinct := gaps > _SAME).mean() < _MOST:  # stamps that are coarser than the pace
        return None
    guess = np.quantile(gaps[distinct], _FIRST_GUESS, method="lower")
    step = np.median(gaps[(gaps > guess / 2) & (gaps < guess * 1.5)])
    pace = np.full(len(gaps), step)
    if len(gaps) > _STEADY:
        slowest = rolling(rolling(gaps, _STEADY, np.min), _STEADY, np.max)
        pace = np.where(slowest > OTHER_PACE * step, slowest, step)
    steps = np.rint(gaps / pace)
    errors = np.abs(gaps / pace - steps)
    if (errors < _ON_GRID).mean() < _MOST:
        return None
    # A row that was sent late is no loss, if the next one is early by as much.
    late = (steps[:-1] > 1) & (steps[1:] == 0) & distinct[1:]
    steps[:-1] -= late
    steps[distinct & (steps == 0)] = 1
    check_length(int(steps.sum()))
    numbers = np.empty(len(times), np.int64)
    numbers[order] = np.append(0, np.cumsum(steps))
    return float(errors.mean()), numbers
