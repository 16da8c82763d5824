"""From which delay the deadline counts, where paths differ. Both ends follow this one rule.

It counts from the fastest path, and goes on doing so for a while after that has fallen silent. But
a path that is so much faster than those with the messages that they would all be late does not
count. Neither does a backup.
"""

from collections.abc import Iterable

from .lowest import WINDOW

REACH = 0.8
"""Paths work together if their lowest delays differ by no more than this share of the deadline."""

MOURNING = WINDOW
"""Seconds for which a silent path still counts: as long as a faster route does on one path."""


def base_delay(carrying: float, heard: Iterable[float], reach: float) -> float:
    """From the lowest delay of the paths that carry messages, and those of all that count."""
    return min([each for each in heard if abs(each - carrying) <= reach], default=carrying)
