"""A fixed code: a family's parameters and the seed of its coefficients."""

from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from zlib import crc32

from .errors import ConfigError
from .families import Family
from .families.layout import Layout
from .kernel import MAX_SYMBOL
from .kernel.framing import HEADER
from .verify import Verification, burst_work, verify

MAX_SEEDS = 64
"""How many seeds are tried before parameters are refused."""

MAX_FRAME_SYMBOLS = 8192

MAX_BURST_WORK = 10**12
"""The most byte operations, as estimated, that checking all of a code's bursts may take."""


@dataclass(frozen=True)
class FixedCode:
    """A code that takes one frame a slot and sends it in M packets."""

    family: Family
    seed: int

    @classmethod
    def verified(cls, family: Family) -> "FixedCode":
        """The code with the first seed that keeps the family's promise."""
        for seed in range(MAX_SEEDS):
            code = cls(family, seed)
            code.check_limits()
            if code.verification:
                return code
        raise ConfigError(
            f"none of {MAX_SEEDS} seeds keeps its promise in GF(2^8); allow a little more parity"
        )

    @cached_property
    def piece(self) -> Layout:
        """The code for one piece of a frame, which in most families is the whole frame."""
        return self.family.layout(self.seed)

    def check_limits(self) -> None:
        """Raise ConfigError if the code is too large to run or to verify."""
        if (symbols := self.piece.k * self.family.pieces) > MAX_FRAME_SYMBOLS:
            raise ConfigError(
                f"its {symbols:,} symbols a frame are over the limit of {MAX_FRAME_SYMBOLS:,}; "
                "lower T or M"
            )
        if burst_work(self.piece, self.family.promise) > MAX_BURST_WORK:
            raise ConfigError("its bursts are over the limit on decoding work; lower B, T or M")

    @cached_property
    def layout(self) -> Layout:
        return self.piece.times(self.family.pieces)

    @cached_property
    def verification(self) -> Verification | None:
        return verify(self.piece, self.family.promise)

    @cached_property
    def fingerprint(self) -> int:
        return crc32(f"{self} {self.seed}".encode())

    @property
    def rate(self) -> Fraction:
        """Source symbols over all symbols, counting a packet that the code leaves idle as full."""
        sizes = [plan.last - plan.first + plan.rows for plan in self.layout.packets]
        return Fraction(
            self.layout.k * self.layout.period, sum(size or max(sizes) for size in sizes)
        )

    @property
    def delay(self) -> int:
        return self.family.delay

    def largest_frame(self, packet_size: int) -> int:
        """The longest frame whose packets have at most `packet_size` bytes."""
        symbol = self.layout.largest_symbol(packet_size - HEADER.size)
        return min(max(symbol, 0), MAX_SYMBOL) * self.layout.k

    def __str__(self) -> str:
        return str(self.family)
