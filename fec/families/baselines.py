"""What the layered codes are measured against."""

from dataclasses import dataclass
from math import gcd

from .base import Delayed, Family, Promise, require
from .layout import Layout, Sketch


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
class EmbeddedRandom(StronglyMds):
    """E-RLC: a frame's first n - k symbols enter the repairs only `delta` slots later."""

    name = "erlc"
    example = "erlc:k=12,n=23,T=12,delta=10"

    delta: int

    def check(self) -> None:
        super().check()
        require(self.M == 1, "M is not supported here")
        require(2 * self.k >= self.n, "its rate k/n must be at least 1/2")
        least = -(-self.k * (self.T + 1) // self.n)
        require(least <= self.delta <= self.T, f"delta must be from {least} to T")

    @property
    def promise(self) -> Promise:
        k, parities = self.k, self.n - self.k
        burst = parities * self.delta // k
        return Promise(min(parities * (self.T - self.delta) // k + 1, burst), burst)

    def layout(self, seed: int) -> Layout:
        code, parities = Sketch(self.k, self.T, seed), self.n - self.k
        repairs = code.mix(parities, range(self.k))
        repairs[:, self.T - self.delta + 1 :, :parities] = 0
        return code.finish(code.deal(repairs, packets=1))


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
