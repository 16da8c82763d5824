"""MiDAS, and its first layer alone: the generalized Maximally Short code.

A frame is (u, v). The layer q[i] = u[i-T] + a mix of v repairs a burst: first all of v at once,
then each u just at its deadline. The layer p[i], a mix of u, adds N isolated losses.
"""

from dataclasses import dataclass
from math import gcd

import numpy as np

from .base import Delayed, Promise, require
from .layout import Layout, Sketch


@dataclass(frozen=True, kw_only=True)
class MaximallyShort(Delayed):
    name = "ms"
    example = "ms:B=11,T=12"

    B: int
    W: int | None = None

    def check(self) -> None:
        require(self.B >= 1, "B must be at least 1")
        require(self.W is None or self.W > self.B, "W must be greater than B")
        require(
            self.B <= self.M * self.T,
            f"a burst of {self.B} packets outlasts the delay; lower B to {self.M * self.T} "
            f"or raise T to {-(-self.B // self.M)}",
        )

    @property
    def pieces(self) -> int:
        return self.M

    @property
    def reach(self) -> int:
        """The effective delay, in packets."""
        return min(self.M * self.T, self.W - 1) if self.W else self.M * self.T

    @property
    def promise(self) -> Promise:
        return Promise(1, self.B)

    def sizes(self) -> tuple[int, int, int]:
        """How many symbols u, v and p have."""
        return self.B, self.reach - self.B, 0

    def layout(self, seed: int) -> Layout:
        ku, kv, ks = (size // gcd(*self.sizes()) for size in self.sizes())
        code = Sketch(ku + kv, self.reach, seed)
        u, v = range(ku), range(ku, ku + kv)
        q = code.repeat(u) ^ code.mix(ku, v)
        p = code.mix(ks, u)
        return code.finish(code.deal(np.concatenate([q, p]), packets=1))


@dataclass(frozen=True, kw_only=True)
class Midas(MaximallyShort):
    name = "midas"
    example = "midas:N=2,B=9,T=12"

    N: int
    split: int = 1

    def check(self) -> None:
        super().check()
        require(1 <= self.N <= self.B, "N must be from 1 to B")
        require(self.split >= 1, "split must be at least 1")

    @property
    def promise(self) -> Promise:
        return Promise(self.N, self.B)

    def sizes(self) -> tuple[int, int, int]:
        ku, kv = self.split * self.B, self.split * (self.reach - self.B)
        ks = -(-self.N * ku // (self.reach - self.N + 1)) if self.N > 1 else 0
        return ku, kv, ks
