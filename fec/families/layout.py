"""How a fixed code describes itself: what each repair combines, and which packet carries what.

A frame is cut into k symbols, and symbol j of slot i has the id i*k + j. A repair is a row of
factors over the symbols of the last `memory` + 1 slots, oldest first.
"""

from collections.abc import Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from hashlib import shake_128
from itertools import product
from math import inf, prod
from typing import NamedTuple

import numpy as np

from ..errors import ConfigError
from ..kernel import PREFIX, Block
from ..kernel.field import Bytes
from ..kernel.plan import PacketPlan

MAX_WINDOW = 8192
"""The most symbols that one repair may reach across."""

MAX_FACTORS = 1 << 23
"""The most coefficients that one slot's repairs may have."""

most_bytes = ContextVar("most_bytes", default=inf)
"""Set it to have a layout refused as soon as its tables take more memory than this."""

_PLAN_SIZE = 300  # about the bytes of a plan without repairs


@dataclass(frozen=True)
class Layout:
    """The packets of one period, which is one slot in all but block codes.

    Repairs cover `window` symbols, up to `memory` slots back, and are due `delay` slots on.
    """

    k: int
    memory: int
    delay: int
    window: int
    packets: tuple[PacketPlan, ...]

    @cached_property
    def period(self) -> int:
        return self.packets[-1].slot + 1

    @cached_property
    def size(self) -> int:
        """About the bytes of memory that it takes. Pieces share their tables."""
        tables = {id(plan.block): plan.size for plan in self.packets}
        return sum(tables.values()) + _PLAN_SIZE * len(self.packets)

    @property
    def reach(self) -> int:
        """How many packets have left when the first frame is due."""
        return (self.delay // self.period + 1) * len(self.packets)

    def slot_of(self, number: int) -> int:
        periods, position = divmod(number, len(self.packets))
        return periods * self.period + self.packets[position].slot

    def times(self, pieces: int) -> "Layout":
        """This code run on frames that are cut into pieces, a slot for each piece."""
        packets = tuple(
            plan._replace(first=plan.first + shift, last=plan.last + shift, shift=shift)
            for shift in range(0, pieces * self.k, self.k)
            for plan in self.packets
        )
        memory, delay = -(-self.memory // pieces), -(-self.delay // pieces)
        return Layout(self.k * pieces, memory, delay, self.window, packets)

    def largest_symbol(self, room: int) -> int:
        """The symbol size at which the fullest packet has `room` bytes of symbols and repairs."""
        return min(
            (room - plan.rows * PREFIX) // (plan.last - plan.first + plan.rows)
            for plan in self.packets
            if plan.rows or plan.last > plan.first
        )


class Contents(NamedTuple):
    """What a family puts in one packet."""

    symbols: range
    repairs: Bytes
    slot: int = 0


class Sketch:
    """The vocabulary in which a family writes its repairs. `^` adds them, as in the field."""

    def __init__(self, k: int, memory: int, seed: int, delay: int | None = None) -> None:
        self._window = k * (memory + 1)
        if self._window > MAX_WINDOW:
            raise ConfigError(
                f"its window of {self._window:,} symbols is over the limit of {MAX_WINDOW:,}; "
                "lower T or M"
            )
        self._k, self._memory, self._seed = k, memory, seed
        self._delay, self._layers = memory if delay is None else delay, 0

    def nothing(self, rows: int = 0) -> Bytes:
        if rows * self._window > MAX_FACTORS:
            raise ConfigError(
                f"its {rows * self._window:,} coefficients are over the limit of {MAX_FACTORS:,}; "
                "lower B, T or M"
            )
        return np.zeros((rows, self._memory + 1, self._k), np.uint8)

    def draw(self, *shape: int) -> Bytes:
        """Seeded factors, none zero. The generator is part of the wire format."""
        label = b"midaslink" + self._seed.to_bytes(2) + self._layers.to_bytes(1)
        self._layers += 1
        stream = np.frombuffer(shake_128(label).digest(prod(shape)), np.uint8)
        return (1 + stream % 255).astype(np.uint8).reshape(shape)

    def mix(self, rows: int, symbols: range) -> Bytes:
        """Repairs that combine these symbols of every slot in the window, with seeded factors."""
        repairs = self.nothing(rows)
        repairs[:, :, symbols.start : symbols.stop] = self.draw(
            rows, self._memory + 1, len(symbols)
        )
        return repairs

    def diagonal(self, parity: Bytes, symbols: range, depth: int) -> Bytes:
        """The parities of `depth` block codewords a slot, each with one symbol in every slot."""
        k, parities = parity.shape
        repairs = self.nothing(parities * depth)
        for i, j, word in product(range(k), range(parities), range(depth)):
            lag = k + j - i
            repairs[j * depth + word, self._memory - lag, symbols[i * depth + word]] = parity[i, j]
        return repairs

    def repeat(self, symbols: range) -> Bytes:
        """Repairs that are these symbols of the window's oldest slot."""
        repairs = self.nothing(len(symbols))
        repairs[range(len(symbols)), 0, symbols] = 1
        return repairs

    def deal(self, repairs: Bytes, packets: int) -> list[Contents]:
        """The frame's symbols and then the repairs, in order, in packets of equal size."""
        k = self._k
        size = (k + len(repairs)) // packets
        return [
            Contents(
                range(min(start, k), min(start + size, k)),
                repairs[max(start - k, 0) : max(start + size - k, 0)],
            )
            for start in range(0, size * packets, size)
        ]

    def finish(self, packets: Sequence[Contents]) -> Layout:
        plans, size = [], 0
        for plan in map(self._plan, packets):
            plans.append(plan)
            if (size := size + plan.size) > (most := most_bytes.get()):
                raise ConfigError(
                    f"its tables are over the limit of {most / 2**20:.0f} MiB; lower T or M"
                )
        return Layout(self._k, self._memory, self._delay, self._window, tuple(plans))

    def _plan(self, contents: Contents) -> PacketPlan:
        symbols, repairs = contents.symbols, contents.repairs.copy()
        block = terms = None
        if len(repairs):
            repairs[:, -1, symbols.start : symbols.stop] = 0  # these arrive with the repair
            matrix = repairs.reshape(len(repairs), -1)
            used = np.flatnonzero(matrix.any(axis=0))
            terms = used - self._memory * self._k, matrix[:, used]
            block = Block(terms[0].tolist(), terms[1].tobytes())
        return PacketPlan(symbols.start, symbols.stop, len(repairs), block, 0, contents.slot, terms)


def with_repairs(contents: Contents, repairs: Bytes) -> Contents:
    return Contents(contents.symbols, np.concatenate([contents.repairs, repairs]))
