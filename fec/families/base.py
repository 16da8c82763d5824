"""What every family of fixed codes has in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import ClassVar, NamedTuple, Self

from ..errors import ConfigError
from .layout import Layout

MAX_PACKETS = 255
"""The largest M."""


class Promise(NamedTuple):
    """Any `isolated` lost packets of a window are repaired, or one `burst` of them."""

    isolated: int
    burst: int


def require(condition: bool, problem: str) -> None:
    if not condition:
        raise ConfigError(problem)


@dataclass(frozen=True, kw_only=True)
class Family(ABC):
    """A family's parameters, named as in the paper. Its fields are the grammar of its spec."""

    name: ClassVar[str]
    example: ClassVar[str]

    M: int = 1
    """Packets a frame."""

    def __post_init__(self) -> None:
        require(1 <= self.M <= MAX_PACKETS, f"M must be from 1 to the limit of {MAX_PACKETS}")
        self.check()

    @abstractmethod
    def check(self) -> None:
        """Raise ConfigError unless the parameters make a code."""

    @property
    @abstractmethod
    def delay(self) -> int:
        """T: a lost frame is back by the end of this many more slots."""

    @property
    @abstractmethod
    def promise(self) -> Promise: ...

    @abstractmethod
    def layout(self, seed: int) -> Layout:
        """The code for one piece of a frame."""

    @property
    def pieces(self) -> int:
        """How many slots of `layout` one frame fills."""
        return 1

    def widened(self, packets: int) -> Self:
        """The same protection in time, with `packets` packets a frame."""
        scaled = {
            name: -(-value * packets // self.M)
            for name in ("M", "B", "W")
            if (value := getattr(self, name, None))
        }
        return replace(self, **scaled)

    def __str__(self) -> str:
        order = self.example + ",M=,N=,W=,split="
        given = [field.name for field in fields(self) if getattr(self, field.name) != field.default]
        given.sort(key=lambda name: order.index(f"{name}="))
        values = ",".join(f"{name}={getattr(self, name)}" for name in given)
        return f"{self.name}:{values}" if values else self.name


@dataclass(frozen=True, kw_only=True)
class Delayed(Family):
    """A family that repairs within T slots."""

    T: int

    def __post_init__(self) -> None:
        require(self.T >= 1, "T must be at least 1")
        super().__post_init__()

    @property
    def delay(self) -> int:
        return self.T

    def shortened(self, delay: int) -> Self:
        """About the same rate with a shorter delay, and so with less protection."""
        scaled = {
            name: max(value * delay // self.T, 1)
            for name in ("N", "B")
            if (value := getattr(self, name, None))
        }
        return replace(self, T=delay, **scaled)
