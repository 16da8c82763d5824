"""What the layered codes are measured against."""

from dataclasses import dataclass
from math import gcd

from ..layout import Layout, Sketch
from .base import Delayed, Family, Promise, require


@dataclass(frozen=True, kw_only=True)
class StronglyMds(Delayed):
    """Every repair mixes the whole window, so a burst counts the same as scattered losses."""

    name = "smds"
    example = "smds:k=12,n=23,T=12"

    k: int
    n: int

    def check(self) -> None:
        require(1 <= self.k < self.n, "k must be at least 1, and less than n")

    @property
    def promise(self) -> Promise:
        losses = (self.n - self.k) * self.M * (self.T + 1) // self.n
        return Promise(losses, losses)

    def layout(self, seed: int) -> Layout:
        scale = self.M // gcd(self.n, self.M)  # so that packets hold whole symbols
        k, n = self.k * scale, self.n * scale
        code = Sketch(k, self.T, seed)
        return code.finish(code.deal(code.mix(n - k, range(k)), self.M))


@dataclass(frozen=True, kw_only=True)
class Unprotected(Family):
    name = "none"
    example = "none"

    def check(self) -> None:
        pass

    @property
    def delay(self) -> int:
        return 0

    @property
    def promise(self) -> Promise:
        return Promise(0, 0)

    def layout(self, seed: int) -> Layout:
        code = Sketch(self.M, 0, seed)
        return code.finish(code.deal(code.nothing(), self.M))
