"""What the kernel is told of each packet of a fixed code."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .fallback import Block
from .field import Bytes


class PacketPlan(NamedTuple):
    """One packet of a slot: the symbols first..last-1 of its frame, then `rows` repairs."""

    first: int
    last: int
    rows: int
    block: Block | None
    shift: int
    """From the frame's first symbol to the base of the block's offsets."""
    slot: int
    """Within the period."""
    terms: tuple[NDArray[np.intp], Bytes] | None
    """The block's offsets and matrix, for checks that do not trust the kernel."""

    @property
    def size(self) -> int:
        """About the bytes of its tables."""
        if not (self.block and self.terms):
            return 0
        return self.block.size + sum(each.nbytes for each in self.terms)
