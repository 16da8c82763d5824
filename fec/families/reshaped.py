"""Reshaped macro-packet codes, which reach the burst capacity for frames of M packets.

The layers are those of the Maximally Short code, but a slot sends u, then v, then q, so that a
burst's ragged ends cost little. q goes in forward order: reversed, as in the paper, a burst that
starts inside a slot can erase both a u and its repeat.
"""

from dataclasses import dataclass
from math import gcd

from .base import Delayed, Promise, require
from .layout import Contents, Layout, Sketch, with_repairs

_SEEDS_PER_SIZE = 16  # if as many seeds fail, the second layer grows by one repair


@dataclass(frozen=True, kw_only=True)
class Reshaped(Delayed):
    name = "reshaped"
    example = "reshaped:M=20,B=50,T=4"

    B: int
    N: int = 1
    W: int | None = None

    def check(self) -> None:
        M, T, b = self.M, self.reach, self.B // self.M
        require(self.B >= 1, "B must be at least 1")
        require(T >= 1, f"W must be at least two frames, {2 * M}")
        require(
            T >= b,
            f"a burst of {self.B} packets outlasts the delay; lower B to {M * (T + 1) - 1} "
            f"or raise {'W' if T < self.T else 'T'}",
        )
        require(1 <= self.N <= self.B, "N must be from 1 to B")
        if self.N > 1:
            require(T > b, "N above 1 needs T greater than B/M")
            ku, _, n = self.sizes()
            require(self.N <= ku * T // n, f"N can be at most {max(ku * T // n, 1)} here")

    @property
    def reach(self) -> int:
        """The effective delay, in slots."""
        return min(self.T, self.W // self.M - 1) if self.W is not None else self.T

    @property
    def promise(self) -> Promise:
        return Promise(self.N, self.B)

    def sizes(self) -> tuple[int, int, int]:
        """How many symbols u, v and a packet have, in the three cases of the paper's Theorem 3."""
        M, B, T = self.M, self.B, self.reach
        b, rest = divmod(B, M)
        if rest * (T + b) <= b * M:
            return M * b, M * (T - b), T + b
        if T > b:
            return B, M * (T + b + 1) - 2 * B, T + b + 1
        return M - rest, 0, 1

    def layout(self, seed: int) -> Layout:
        M, N, T = self.M, self.N, self.reach
        ku, kv, n = (size // (gcd(*self.sizes()) if N == 1 else 1) for size in self.sizes())
        code = Sketch(ku + kv, T, seed)
        u, v = range(ku), range(ku, ku + kv)
        q = code.repeat(u) ^ code.mix(ku, v)

        idle = M - (2 * ku + kv) // n  # only in the third case, between u and its repeat
        packets = code.deal(q, M - idle)
        packets[ku:ku] = [Contents(range(0), code.nothing())] * idle

        if N > 1:
            p = code.mix(-(-M * N * n // (M * (T + 1) - N)) + seed // _SEEDS_PER_SIZE, u)
            only_v = range(-(-ku // n), (ku + kv) // n)
            hosts = only_v or range((ku - 1) // n, M)
            for turn, host in enumerate(hosts):
                packets[host] = with_repairs(packets[host], p[turn :: len(hosts)])
        return code.finish(packets)
