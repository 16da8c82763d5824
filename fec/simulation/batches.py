"""Cuts a long run into batches that can be decoded apart, on as many cores as there are."""

from array import array
from bisect import bisect_left
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from ..code import FixedCode
from ..spec import peer_code
from .episodes import Simulator

_MOST_LOSSES = 20_000
_FEWEST_BATCHES = 40

WARM_UP = 50
"""A batch starts at a loss-free window, which is exact. On a link too lossy to have one, it starts
this many windows early: far longer than a decoder remembers."""


class Batch(NamedTuple):
    spec: str
    seed: int
    frames: range
    losses: "array[int]"
    """With those before and after that bear on its frames."""


def frames_in(code: FixedCode, packets: int) -> int:
    return packets // len(code.layout.packets) * code.layout.period


def batches(code: FixedCode, losses: Iterator[int], packets: int) -> Iterator[Batch]:
    """For the frames of the first `packets` packets. Their repairs meet later losses too."""
    layout, total = code.layout, frames_in(code, packets)
    per_period = len(layout.packets)
    window = (max(layout.memory, code.delay) // layout.period + 2) * per_period
    step = max(packets // _FEWEST_BATCHES, 4 * WARM_UP * window)
    held, done, coming = array("q"), 0, next(losses, None)
    while done < total:
        start = done // layout.period * per_period
        stop, most = min(start + step, packets), len(held) + _MOST_LOSSES
        while coming is not None and coming < stop + window:
            held.append(coming)
            if len(held) >= most:
                stop = min(stop, max(coming, start + WARM_UP * window))
            coming = next(losses, None)
        end = frames_in(code, stop)
        yield Batch(str(code), code.seed, range(done, end), held)
        done, boundary = end, end // layout.period * per_period
        first, after = bisect_left(held, boundary), boundary
        while first and held[first - 1] > max(after - window, boundary - WARM_UP * window):
            first, after = first - 1, held[first - 1]
        held = held[first:]


def run_batch(batch: Batch) -> tuple[int, list[int]]:
    """How many frames it has, and which of them miss their deadline."""
    missed = _simulator(batch.spec, batch.seed).missed(batch.losses)
    return len(batch.frames), [frame for frame in missed if frame in batch.frames]


@lru_cache(maxsize=1)
def _simulator(spec: str, seed: int) -> Simulator:
    code = peer_code(spec, seed)
    assert isinstance(code, FixedCode)
    return Simulator(code)
