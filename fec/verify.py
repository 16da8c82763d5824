"""Checks a seed by running the decoder's own elimination on empty symbols.

It is enough that frame 0 comes back in time with earlier frames known: the same argument then
holds for frame 1, and so on. Shorter bursts and fewer losses follow from the longest and most.
Which patterns are tried depends on the code alone, so every machine picks the same seed.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from hashlib import shake_128
from itertools import combinations
from math import comb

import numpy as np

from .families.base import Promise
from .kernel import PREFIX, Window
from .layout import Layout

_PATTERN_WORK = 2 * 10**9  # what is spent on isolated losses
_PACKET_WORK = 20_000  # the interpreter's share of one packet, in byte operations
_FEWEST_PATTERNS = 32


@dataclass(frozen=True)
class Verification:
    """What was checked. Only an exhaustive check is a proof."""

    bursts: int
    patterns: int
    exhaustive: bool


def recovers_first_frame(layout: Layout, lost: Collection[int]) -> bool:
    """Whether frame 0 is known by its deadline when the packets with these numbers are lost."""
    window = Window(layout.window, layout.window)
    for slot in range(layout.memory + 1):
        base = slot * layout.k
        for number, plan in enumerate(layout.packets, slot * len(layout.packets)):
            if number not in lost:
                window.put(base + plan.first, plan.last - plan.first, 0, b"")
                if plan.block:
                    window.solve(plan.block, base + plan.shift, bytes(plan.rows * PREFIX))
        if window.get(0, layout.k) is not None:
            return True
    return False


def verify(layout: Layout, promise: Promise) -> Verification | None:
    """What was checked, or None if the layout breaks the promise."""
    per_slot = len(layout.packets)
    bursts = [range(start, start + promise.burst) for start in range(per_slot) if promise.burst]
    if not all(recovers_first_frame(layout, burst) for burst in bursts):
        return None
    if promise.isolated < 2:
        return Verification(len(bursts), 0, exhaustive=True)

    losses, packets = promise.isolated, per_slot * (layout.memory + 1)
    affordable = max(_PATTERN_WORK // _work(layout, losses), _FEWEST_PATTERNS)
    possible = comb(packets, losses) - comb(packets - per_slot, losses)
    patterns = (
        _every_pattern(per_slot, packets, losses)
        if possible <= affordable
        else _sample(per_slot, packets, losses, affordable)
    )
    if not all(recovers_first_frame(layout, pattern) for pattern in patterns):
        return None
    return Verification(len(bursts), min(possible, affordable), possible <= affordable)


def burst_work(layout: Layout, promise: Promise) -> int:
    """An estimate of the byte operations that it takes to check every burst."""
    return len(layout.packets) * _work(layout, promise.burst)


def _work(layout: Layout, losses: int) -> int:
    unknowns = min(losses * max(plan.last - plan.first for plan in layout.packets), layout.window)
    repairs = sum(plan.rows for plan in layout.packets)
    per_slot = len(layout.packets) * _PACKET_WORK + repairs * layout.window
    return unknowns**3 + per_slot * (layout.memory + 1)


def _every_pattern(per_slot: int, packets: int, losses: int) -> Iterator[set[int]]:
    for first in range(per_slot):
        for others in combinations(range(first + 1, packets), losses - 1):
            yield {first, *others}


def _sample(per_slot: int, packets: int, losses: int, count: int) -> Iterator[set[int]]:
    """Patterns that start in slot 0. Uniform ones are easy, so two in three lean to the ends."""
    place = np.arange(packets)
    from_start = place // per_slot + 1
    leanings = (1, from_start, np.minimum(from_start, from_start[::-1]) ** 2)
    for index in range(count):
        stream = shake_128(b"midaslink pattern" + index.to_bytes(4)).digest(4 * packets)
        ranks = np.frombuffer(stream, ">u4").astype(np.int64) * leanings[index % 3]
        ranks[ranks[:per_slot].argmin()] = -1
        yield set(ranks.argsort(kind="stable")[:losses].tolist())
