"""Follows the 16-bit sequence numbers of captured packets."""

import numpy as np
from numpy.typing import ArrayLike

from .pace import Floats, Integers
from .ping_run import WRAP
from .trace import MAX_SAMPLES

_FEWEST = 5  # different numbers; fewer may count up by chance
_NEAR = 100  # packets: how far the usual step of a stream goes
_FAR = 1000  # packets: a longer step needs the clock to bear it out
_RATE_CHANGE = 3  # the factor by which a stream's rate in an outage may differ from its mean


def steps_of(numbers: ArrayLike, wrap: int = WRAP) -> Integers:
    """From each number to the next, the shorter way round."""
    whole = np.asarray(numbers, np.int64)
    return np.asarray((whole[1:] - whole[:-1] + wrap // 2) % wrap - wrap // 2)


def counts_up(numbers: ArrayLike) -> bool:
    steps = steps_of(numbers)
    moves = steps[steps != 0]
    near = moves[np.abs(moves) <= _NEAR]
    return bool(len(near) > len(moves) / 2 and near.sum() >= _FEWEST - 1)


def unwrapped(numbers: Integers, times: Floats, notes: list[str]) -> tuple[Integers, bool]:
    """The numbers from 0, and whether they start afresh anywhere. Such runs go end to end."""
    steps, spans = steps_of(numbers), np.diff(times)
    far = np.abs(steps) > _FAR
    elapsed = spans[~far].sum()
    rate = steps[~far].sum() / elapsed if elapsed > 0 else 0
    restarts, returning = 0, -1
    for at in map(int, np.flatnonzero(far)):
        if at == returning:
            continue
        expected = min(max(spans[at] * rate, 0), MAX_SAMPLES)
        ahead = steps[at] % WRAP + max(round((expected - steps[at] % WRAP) / WRAP), 0) * WRAP
        if steps[at] < 0 and at + 1 < len(steps) and abs(steps[at] + steps[at + 1]) <= _NEAR:
            returning = at + 1  # one very late packet
        elif expected / _RATE_CHANGE < ahead < expected * _RATE_CHANGE:
            steps[at] = ahead
        else:
            steps[at], restarts = 1, restarts + 1
    if restarts:
        notes.append(
            f"Took {restarts:,} of the jumps in its sequence numbers as a fresh start and not as "
            "loss, since they do not fit the time that passed."
        )
    whole = np.append(0, np.cumsum(steps))
    return whole - whole.min(), bool(restarts)
