"""Families built from block codes, which need only a small field."""

from dataclasses import dataclass
from math import gcd

import numpy as np

from ..kernel.field import INVERSE, Bytes
from .base import Delayed, Family, Promise, require
from .layout import Contents, Layout, Sketch
from .midas import MaximallyShort, Midas

_FIELD = 256


def cauchy(k: int, parities: int) -> Bytes:
    """The parity part of a systematic MDS code: a Reed-Solomon code in Cauchy form."""
    require(k + parities <= _FIELD, f"a block is limited to {_FIELD} symbols by the field")
    return INVERSE.take(np.bitwise_xor.outer(np.arange(k), np.arange(k, k + parities)))


@dataclass(frozen=True, kw_only=True)
class MaximallyShortMds(MaximallyShort):
    """The layers of MiDAS, each a block MDS code that runs diagonally across the slots."""

    name = "ms-mds"
    example = "ms-mds:B=11,T=12"

    def layout(self, seed: int) -> Layout:
        (N, B), T = self.promise, self.reach
        depth = (T - N + 1) // gcd(B, T - N + 1) if N > 1 else 1  # whole codewords in each layer
        ku, kv = depth * B, depth * (T - B)
        code = Sketch(ku + kv, T, seed)
        u, v = range(ku), range(ku, ku + kv)
        q = code.repeat(u) ^ code.diagonal(cauchy(T - B, B), v, depth)
        p = code.diagonal(cauchy(T - N + 1, N), u, ku // (T - N + 1)) if N > 1 else code.nothing()
        return code.finish(code.deal(np.concatenate([q, p]), packets=1))


@dataclass(frozen=True, kw_only=True)
class MidasMds(MaximallyShortMds, Midas):
    name = "midas-mds"
    example = "midas-mds:N=2,B=3,T=5"

    def check(self) -> None:
        super().check()
        require(self.split == 1, "split is for midas; this family never rounds")


@dataclass(frozen=True, kw_only=True)
class Optimal(Delayed):
    """Meets the paper's Theorem 1 with equality (Fong, Khisti, Li, Tan, Zhu, Apostolopoulos)."""

    name = "optimal"
    example = "optimal:N=2,B=10,T=12"

    N: int
    B: int

    def check(self) -> None:
        require(self.M == 1, "M is not supported here")
        require(1 <= self.N <= self.B <= self.T, "it needs 1 <= N <= B <= T")

    @property
    def promise(self) -> Promise:
        return Promise(self.N, self.B)

    def layout(self, seed: int) -> Layout:
        N, B, k = self.N, self.B, self.T - self.N + 1
        code = Sketch(k, k + B - 1, seed, delay=self.T)
        full = max(B - k, 0)  # below rate 1/2, so many parities cover every symbol
        row, column = np.arange(k)[:, None], np.arange(B)
        band = (row < B - N) & (row + full <= column) & (column < row + N)
        corner = (row >= B - N) & (column >= B - N + full)
        parity = code.draw(k, B) * (band | corner | (row >= B) | (column < full))
        return code.finish(code.deal(code.diagonal(parity, range(k), 1), packets=1))


@dataclass(frozen=True, kw_only=True)
class ReedSolomon(Family):
    """Each frame is a packet, and every k of them are followed by n - k repair packets."""

    name = "rs"
    example = "rs:k=7,n=13"

    k: int
    n: int

    def check(self) -> None:
        require(self.M == 1, "M is not supported here")
        require(1 <= self.k < self.n, "k must be at least 1, and less than n")

    @property
    def delay(self) -> int:
        return self.k - 1

    @property
    def promise(self) -> Promise:
        return Promise(self.n - self.k, self.n - self.k)

    def layout(self, seed: int) -> Layout:
        code, last = Sketch(1, self.k - 1, seed), self.k - 1
        parities = cauchy(self.k, self.n - self.k).T[:, None, :, None]
        frames = [Contents(range(1), code.nothing(), slot) for slot in range(self.k)]
        return code.finish([*frames, *(Contents(range(0), row, last) for row in parities)])
