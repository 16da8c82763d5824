"""Makes a trace of numbered samples, from those that arrived."""

from array import array

import numpy as np
from numpy.typing import ArrayLike

MAX_DELAYS = 10**7
"""Samples. Their delays take 80 MB, however few of them arrived."""

TOO_MANY_DELAYS = f"Its delays are left out, since it spans over {MAX_DELAYS:,} samples."


def delays_of(numbers: ArrayLike, delays: ArrayLike, length: int) -> "array[float] | None":
    """A delay for each of `length` samples. One that has none, or NaN, takes the one before."""
    known = ~np.isnan(delays)
    if length > MAX_DELAYS or not known.any():
        return None
    places, firsts = np.unique(np.asarray(numbers)[known], return_index=True)
    repeats = np.diff(places[1:], prepend=0, append=length)
    return array("d", np.repeat(np.asarray(delays)[known][firsts], repeats).tobytes())
