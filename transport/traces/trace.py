"""What every format is read into."""

from array import array
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple, NoReturn

import numpy as np

from midaslink.fec import ConfigError
from midaslink.fec.loss import Replay

MAX_SAMPLES = 10**9
MAX_BURSTS = 10**6


class Line(NamedTuple):
    number: int
    text: str
    cut_off: bool
    """Whether it has no end, so that it may be only the start of a line."""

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
    delays: Sequence[float] | None = field(default=None, repr=False, hash=False)
    """Seconds one way for each sample, where the file tells. A lost one repeats its neighbour's."""
    slots: Sequence[int] | None = field(default=None, repr=False, hash=False)
    """The capacity, where the file tells: the milliseconds at which 1,500 bytes may cross."""
    notes: tuple[str, ...] = ()
    """Sentences on what the reader chose or could not know, for the user."""

    def __post_init__(self) -> None:
        if not self.pattern.length:
            raise ConfigError("it has no samples")
        check_length(self.pattern.length)

    @property
    def lost(self) -> int:
        return sum(map(len, self.pattern.bursts))

    @property
    def histogram(self) -> Counter[int]:
        """How many bursts there are of each length."""
        return Counter(map(len, self.pattern.bursts))


def check_length(samples: int) -> None:
    if samples > MAX_SAMPLES:
        raise ConfigError(f"it spans more than the limit of {MAX_SAMPLES:,} samples")


def pattern_of(bursts: Iterable[range], length: int) -> Replay:
    kept = tuple(islice(bursts, MAX_BURSTS + 1))
    if len(kept) > MAX_BURSTS:
        raise ConfigError(f"it has more than the limit of {MAX_BURSTS:,} bursts; use a part of it")
    return Replay(kept, length)


def all_but(received: "array[int]", numbers: range) -> Replay:
    """The pattern of the samples with these numbers, of which those in `received` arrived."""
    marks = (
        np.concatenate(([numbers.start - 1], np.asarray(received), [numbers.stop])) - numbers.start
    )
    marks.sort()
    gaps = np.flatnonzero(np.diff(marks) > 1)
    return pattern_of((range(marks[i] + 1, marks[i + 1]) for i in gaps), len(numbers))
