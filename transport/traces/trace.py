"""What every format is read into."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, NoReturn

from midaslink.fec import ConfigError
from midaslink.fec.loss import Replay

MAX_SAMPLES = 10**9


class Line(NamedTuple):
    number: int
    text: str

    def refuse(self, problem: str) -> NoReturn:
        shown = self.text if len(self.text) <= 50 else self.text[:47] + "..."
        raise ConfigError(f"line {self.number}, {shown!r}, {problem}")


@dataclass(frozen=True)
class Trace:
    kind: str
    """The format in words, such as "a ping log"."""
    pattern: Replay
    interval: float | None = None
    """Seconds from sample to sample, where the file tells."""
    rtt: float | None = None
    """The median round trip, where the file tells."""
    ones_assumed: bool = False
    """Whether nothing said that a 1 means lost."""

    def __post_init__(self) -> None:
        if not self.pattern.length:
            raise ConfigError("it has no samples")
        if self.pattern.length > MAX_SAMPLES:
            raise ConfigError(f"it spans more than the limit of {MAX_SAMPLES:,} samples")

    @property
    def lost(self) -> int:
        return sum(map(len, self.pattern.bursts))

    @property
    def histogram(self) -> Counter[int]:
        """How many bursts there are of each length."""
        return Counter(map(len, self.pattern.bursts))


def all_but(received: Iterable[int], length: int) -> Replay:
    """The pattern in which the samples with these numbers arrived."""
    marks = pairwise([-1, *sorted(set(received)), length])
    return Replay(tuple(range(a + 1, b) for a, b in marks if b > a + 1), length)
