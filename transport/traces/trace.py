"""The `Trace` that every format is read into, and how one is made of the samples that arrived.

The pace of the samples comes from their time stamps, and those whose pace changes are laid out on
an even grid. Stamps jitter, so a sample stays one step long unless they clearly say otherwise.
"""

from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike, NDArray

from midaslink.fec import ConfigError
from midaslink.fec.loss import Replay
from midaslink.fec.units import format_time

MAX_SAMPLES = 10**9
MAX_BURSTS = 10**6

_MAX_DELAYS = 10**7
"""Samples. Their delays take 80 MB, however few of them arrived."""

MAX_DELAY = 3600.0
"""Seconds. It is far above any link's, so more is a mistake of units."""

OTHER_PACE = 1.25
"""Paces that differ by less than this factor are one pace and its jitter."""

_STRIDE = 10  # samples; a pace is taken over several, which evens out coarse stamps
_NEIGHBOURS = 9  # gaps, whose median is the pace around the middle one
_FAST_SHARE = 0.05  # a faster pace sets the grid if it has this share of the samples
_USUAL = 0.9  # the quantile of the stamps' errors that counts as their noise
_DRIFT = 0.1  # the share by which an outage may differ from its samples' count
_PAUSE = 10  # times the pace: the recorder was suspended, or the clock was set
_SHORTEST_PAUSE = 0.05  # seconds; Linux's ping slows to 10 ms, however fast it was
_FINEST = 1e-6  # seconds: what stamps resolve
_CHUNK = 1 << 16  # windows at a time, since a median copies them

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


@dataclass(frozen=True)
class Trace:
    kind: str
    """The format in words, such as "a ping log"."""
    pattern: Replay
    interval: float | None = None
    """Seconds from sample to sample, where the file tells."""
    rtt: float | None = None
    """The median round trip, where the file tells."""
    ones_assumed: bool = False
    """Whether nothing said that a 1 means lost."""
    delays: Sequence[float] | None = field(default=None, repr=False, hash=False)
    """Seconds one way for each sample, where the file tells. A lost one repeats its neighbour's."""
    slots: Sequence[int] | None = field(default=None, repr=False, hash=False)
    """The capacity, where the file tells: the milliseconds at which 1,500 bytes may cross."""
    notes: tuple[str, ...] = ()
    """Sentences on what the reader chose or could not know, for the user."""

    def __post_init__(self) -> None:
        if not self.pattern.length:
            raise ConfigError("it has no samples")
        check_length(self.pattern.length)

    @property
    def lost(self) -> int:
        return sum(map(len, self.pattern.bursts))

    @property
    def histogram(self) -> Counter[int]:
        """How many bursts there are of each length."""
        return Counter(map(len, self.pattern.bursts))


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
        if grid := _lay_out(numbers, sent_at, length, interval):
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
    if known.any() and length > _MAX_DELAYS:
        told.append(f"Its delays are left out, since it spans over {_MAX_DELAYS:,} samples.")
    elif known.any():
        filled = _filled(starts[known], delays[known], length)
    return Trace(kind, pattern, interval, rtt, delays=filled, notes=tuple(told))


def check_length(samples: int) -> None:
    if samples > MAX_SAMPLES:
        raise ConfigError(f"it spans more than the limit of {MAX_SAMPLES:,} samples")


def pattern_of(bursts: Iterable[range], length: int) -> Replay:
    kept = tuple(islice(bursts, MAX_BURSTS + 1))
    if len(kept) > MAX_BURSTS:
        raise ConfigError(f"it has more than the limit of {MAX_BURSTS:,} bursts; use a part of it")
    return Replay(kept, length)


def widened(seen: range, number: int) -> range:
    """From the lowest to the highest of the numbers `seen` and this one."""
    seen = seen or range(number, number + 1)
    return range(min(seen.start, number), max(seen.stop, number + 1))


def median_of(values: ArrayLike) -> float | None:
    """Of those that are known. None unless it is above zero."""
    known = np.asarray(values, float)[~np.isnan(values)]
    return max(float(np.median(known)), 0) or None if len(known) else None


def interval_of(numbers: ArrayLike, times: ArrayLike, stride: int = _STRIDE) -> float | None:
    """The usual time from sample to sample, if the times tell."""
    return usual_pace(paces_of(numbers, times, stride))


def paces_of(numbers: ArrayLike, times: ArrayLike, stride: int = _STRIDE) -> Floats:
    """Estimates of the time from sample to sample."""
    known = ~np.isnan(times)
    rising, places = np.unique(np.asarray(numbers)[known], return_index=True)
    if (stride := min(stride, len(rising) - 1)) < 1:
        return np.empty(0)
    stamps: Floats = np.asarray(times, float)[known][places]
    return np.asarray((stamps[stride:] - stamps[:-stride]) / (rising[stride:] - rising[:-stride]))


def usual_pace(paces: ArrayLike) -> float | None:
    interval = float(f"{np.median(np.asarray(paces)):.3g}") if np.size(paces) else 0
    return interval if interval >= _FINEST else None


def rolling(values: Floats, width: int, reduce: Callable[..., Floats]) -> Floats:
    """`reduce` of the odd number of values around each."""
    windows = sliding_window_view(np.pad(values, width // 2, "reflect"), width)
    chunks = (windows[start : start + _CHUNK] for start in range(0, len(values), _CHUNK))
    return np.concatenate([reduce(chunk, axis=1) for chunk in chunks])


class _Grid(NamedTuple):
    """The steps that each sample that arrived holds. All others are lost."""

    starts: Integers
    stops: Integers
    length: int
    step: float


def _lay_out(numbers: Integers, sent_at: Floats, length: int, interval: float) -> _Grid | None:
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
    step = (len(fast) >= _FAST_SHARE * len(around) and usual_pace(fast)) or interval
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
    return _Grid(starts, stops, int(stops[-1]) + after, step)


def _filled(places: Integers, delays: Floats, length: int) -> "array[float]":
    """Each delay holds until the next, and the first from the start."""
    return array("d", np.repeat(delays, np.diff(places[1:], prepend=0, append=length)).tobytes())
