"""Outages at set times, beside the random ones of a netem line."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import inf
from random import Random

from midaslink.fec.loss import Span


@dataclass(frozen=True)
class Blackouts:
    first: float
    length: float
    every: float = inf

    def blackouts(self, rng: Random) -> Iterator[Span]:
        begin = self.first
        while begin < inf:
            yield begin, begin + self.length
            begin += self.every
