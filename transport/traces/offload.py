"""A capture may show a run of equal datagrams as one, since Linux joins them (UDP's GSO and GRO).

Only the first one's header is in sight, so the others would count as lost.
"""

import numpy as np

from midaslink.fec import ConfigError

from .frames import MAX_FRAMES
from .numbering import steps_of
from .pace import Integers

_LARGEST = 1472  # bytes of UDP payload in an Ethernet frame
_MOST_JOINED = 128  # Linux's UDP_MAX_SEGMENTS
_FEWEST = 3  # large packets before a gap of their size; fewer may be chance


def datagrams_in(sizes: Integers, numbers: Integers) -> Integers:
    """How many each packet holds: more than one if its size accounts for the gap behind it."""
    steps, best, most = np.append(steps_of(numbers), 0), np.ones(len(sizes), np.int64), 0
    usual, largest = np.bincount(sizes).argmax(), sizes[sizes <= _LARGEST].max(initial=0)
    for segment in {int(usual), int(largest), int(np.gcd.reduce(sizes))} - {0}:
        counts = np.clip(-(-sizes // segment), 1, _MOST_JOINED)
        joined = (counts > 1) & (steps != 0)
        fitting = int((steps == counts)[joined].sum())
        enough = fitting >= _FEWEST or sizes.max() > _LARGEST
        if enough and fitting > max(joined.sum() / 2, most):
            best, most = counts, fitting
    if best.sum() > MAX_FRAMES:
        raise ConfigError(f"it has more than the limit of {MAX_FRAMES:,} packets")
    return best
