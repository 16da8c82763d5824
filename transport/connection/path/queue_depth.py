"""How long a queue the path can hold, and so which losses are an overflow.

A queue overflows when it is as long as it ever gets, and a radio loses packets whatever the queue.
So this compares the losses among packets that met the longest queues with those among the rest.
"""

from math import exp, inf

DEEP = 0.7
"""The share of the longest recent wait from which a packet counts as having met a long queue."""

EVIDENCE, CONTRAST, LEAST_LOSS = 1.5, 3, 0.02
"""An overflow needs more than so many separate losses in a long queue, at so many times the share
of the others plus this much."""

AGAIN = 0.8
"""A loss at this share of the depth that was found needs no such evidence, unless the queue has
since been that much longer."""

MEMORY, RECENT = 5.0, 1.0
"""Seconds: of evidence, long enough to span a few keyframes; and of the longest wait."""

REGROWTH = 0.03
"""How fast the depth is taken to grow each second without an overflow, in case it has."""


class QueueDepth:
    """A `wait` behind our earlier packets may be in seconds or in bytes. The limit follows it."""

    def __init__(self, shortest: float) -> None:
        """A wait up to `shortest` is no queue."""
        self._shortest = shortest
        self.limit = self._found = inf
        self._longest = self._deep_losses = 0.0
        self._sent, self._lost = [0.0, 0.0], [0.0, 0.0]  # in short queues and in long ones
        self._losing = False

    def arrived(self, count: int, wait: float) -> None:
        if wait > self._longest:
            self._longest = wait
        self._sent[wait > self._shortest and wait >= DEEP * self._longest] += count
        self._losing = False

    def lost(self, count: int, wait: float) -> bool:
        """Returns whether the queue overflowed."""
        deep = wait > self._shortest and wait >= DEEP * self._longest
        self._sent[deep] += count
        self._lost[deep] += count
        self._deep_losses += deep and not self._losing
        self._losing = True
        by_chance = self._sent[1] * self._lost[0] / (self._sent[0] + 1)
        stands_out = self._lost[1] > CONTRAST * (by_chance + 1) + LEAST_LOSS * self._sent[1]
        as_before = AGAIN * self._found <= wait and self._longest * AGAIN <= self._found
        if not (deep and (as_before or (stands_out and self._deep_losses > EVIDENCE))):
            return False
        self.limit = self._found = self._found if as_before else max(wait, self._longest)
        return True

    def age(self, seconds: float) -> None:
        kept = exp(-seconds / MEMORY)
        self._longest *= exp(-seconds / RECENT)
        self._deep_losses *= kept
        for counts in (self._sent, self._lost):
            counts[0] *= kept
            counts[1] *= kept
        self.limit *= 1 + REGROWTH * seconds
