"""Checks a seed by running the decoder's own elimination on empty symbols.

It is enough that the frames of the first period come back in time with earlier frames known: the
same argument then holds for the next. Shorter bursts and fewer losses follow from the longest and
most. Which patterns are tried depends on the code alone, so every machine picks the same seed.
"""

from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from hashlib import shake_128
from itertools import combinations
from math import comb

import numpy as np

from .families.base import Promise
from .families.layout import Layout
from .kernel import PREFIX, Window

Judge = Callable[[Layout, Collection[int]], bool]

_PATTERN_WORK = 2 * 10**9  # what is spent on isolated losses
_PACKET_WORK = 20_000  # the interpreter's share of one packet, in byte operations
_FEWEST_PATTERNS = 32


@dataclass(frozen=True)
class Verification:
    """What was checked. Only an exhaustive check is a proof."""

    bursts: int
    patterns: int
    exhaustive: bool


def recovers_first_frames(layout: Layout, lost: Collection[int]) -> bool:
    """Whether the first period is known in time when the packets with these numbers are lost."""
    window, plans = Window(layout.window, layout.window), layout.packets
    for start in range(0, layout.reach, len(plans)):
        for number, plan in enumerate(plans, start):
            if number not in lost:
                base = layout.slot_of(number) * layout.k
                window.put(base + plan.first, plan.last - plan.first, 0, b"")
                if plan.block:
                    window.solve(plan.block, base + plan.shift, bytes(plan.rows * PREFIX))
        if window.get(0, layout.k * layout.period) is not None:
            return True
    return False


def verify(
    layout: Layout, promise: Promise, judge: Judge = recovers_first_frames
) -> Verification | None:
    """What was checked, or None if the layout breaks the promise."""
    worst = worst_bursts(layout, promise.burst)
    if not all(judge(layout, burst) for burst in worst):
        return None
    if promise.isolated < 2:
        return Verification(len(worst), 0, exhaustive=True)
    patterns, count, exhaustive = scattered(layout, promise.isolated)
    if not all(judge(layout, pattern) for pattern in patterns):
        return None
    return Verification(len(worst), count, exhaustive)


def worst_bursts(layout: Layout, length: int) -> list[range]:
    """One for each packet of the first period."""
    return [range(start, start + length) for start in range(len(layout.packets)) if length]


def scattered(layout: Layout, losses: int) -> tuple[Iterable[set[int]], int, bool]:
    """Patterns that start in the first period, how many they are, and whether that is all."""
    starts, packets = len(layout.packets), layout.reach
    affordable = max(_PATTERN_WORK // _work(layout, losses), _FEWEST_PATTERNS)
    possible = comb(packets, losses) - comb(packets - starts, losses)
    if possible <= affordable:
        return _every_pattern(starts, packets, losses), possible, True
    return _sample(starts, packets, losses, affordable), affordable, False


def burst_work(layout: Layout, promise: Promise) -> int:
    """An estimate of the byte operations that it takes to check every burst."""
    return len(layout.packets) * _work(layout, promise.burst)


def _work(layout: Layout, losses: int) -> int:
    unknowns = min(losses * max(plan.last - plan.first for plan in layout.packets), layout.window)
    factors = sum(plan.rows for plan in layout.packets) * layout.window // len(layout.packets)
    return unknowns**3 + (_PACKET_WORK + factors) * layout.reach


def _every_pattern(starts: int, packets: int, losses: int) -> Iterator[set[int]]:
    for first in range(starts):
        for others in combinations(range(first + 1, packets), losses - 1):
            yield {first, *others}


def _sample(starts: int, packets: int, losses: int, count: int) -> Iterator[set[int]]:
    """Uniform patterns are easy. The hard ones take a frame and its last repairs, so these lead."""
    tails = range(1, min(losses, 9))
    for tail in tails:
        yield {*range(losses - tail), *range(packets - tail, packets)}
    from_start = np.arange(packets) // starts + 1
    leanings = (1, from_start, np.minimum(from_start, from_start[::-1]) ** 2)
    for index in range(count - len(tails)):
        stream = shake_128(b"midaslink pattern" + index.to_bytes(4)).digest(4 * packets)
        ranks = np.frombuffer(stream, ">u4").astype(np.int64) * leanings[index % 3]
        ranks[ranks[:starts].argmin()] = -1
        yield set(ranks.argsort(kind="stable")[:losses].tolist())
