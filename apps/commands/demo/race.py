"""A race: several codes carry the same traffic over real sockets, and lose the same packets."""

import asyncio
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from random import Random

from midaslink.apps.reports.results import Result
from midaslink.apps.trials.trial import Trial, TrialPath
from midaslink.fec import Code
from midaslink.fec.code import FixedCode
from midaslink.fec.spec import KnownCode
from midaslink.transport import Collector, Message, carriers
from midaslink.transport.inputs.address import Path
from midaslink.transport.netem.impairment import Impairment
from midaslink.transport.netem.settings import Netem
from midaslink.transport.session.terms.terms import Terms

from .testbed.link import MediaOnly, check_length_tells

DIRECT, REPAIRED, MISSED = range(3)


def packets_a_frame(code: Code) -> int:
    """Zero for the elastic code, which has no fixed number."""
    return code.family.M if isinstance(code, FixedCode) else 0


class Lane:
    """One code in a race."""

    def __init__(self, terms: Terms, race: "Race", frames: int) -> None:
        self.code, self.deadline = terms.code, terms.deadline
        self.packets_a_frame = 0 if race.fps else packets_a_frame(terms.code)
        """Zero if it varies. In the pauses of video a fixed code sends fillers, which count."""
        self.link = MediaOnly(race.netem, race.carrier, frames * self.packets_a_frame)
        back = Impairment[Path](race.netem.way_back(blackouts=False))  # it carries no frames
        self.trial = Trial(terms, race.carrier, [TrialPath(self.link, back)], race.fps)
        self.outcomes = bytearray([MISSED]) * frames
        """DIRECT, REPAIRED or MISSED for each frame."""

    async def run(self, sizes: list[int], stop: asyncio.Event, metrics: Collector | None) -> None:
        def once_connected() -> Iterator[int]:
            self.link.connected = True
            yield from sizes

        result = await self.trial.run(once_connected(), stop, metrics, self._note)
        del self.outcomes[result.sent :]

    def _note(self, message: Message) -> None:
        if message.delay <= self.deadline:
            self.outcomes[message.sequence] = REPAIRED if message.recovered else DIRECT


@dataclass
class Race:
    title: str
    codes: list[KnownCode]
    interval: float
    size: int
    spread: float
    """Frames are up to this share shorter or longer than `size`."""
    line: str
    netem: Netem = field(default_factory=Netem)
    carrier: str = "udp"
    story: str = ""
    """The channel in words."""
    fps: int | None = None
    """If set, `interval` and `size` are those of messages that leave in frames of video."""
    lanes: list[Lane] = field(default_factory=list)

    @property
    def deadline(self) -> float:
        """The same for every fixed code: that of the slowest in the race."""
        return max(Terms.choose(code, interval=self.interval).deadline for code in self.codes)

    def fitted(self) -> "Race":
        """With frames that every code can carry. Raises ConfigError if one cannot be raced."""
        terms = (Terms.choose(code, interval=self.interval) for code in self.codes)
        largest = min(carriers.largest_message(self.carrier, each) for each in terms)
        size = min(self.size, int(largest / (1 + self.spread)))
        for code in self.codes:
            if self.carrier == "quic" and isinstance(code, FixedCode) and not self.fps:
                check_length_tells(code, int(size * (1 - self.spread)))
        return replace(self, size=size)

    def results(self) -> list[Result]:
        return [lane.trial.result for lane in self.lanes if lane.trial.result]

    async def run(self, duration: float, stop: asyncio.Event, metrics: Collector | None) -> None:
        rng, frames = Random(0), max(round(duration / self.interval), 1)
        sizes = [int(self.size * (1 + self.spread * rng.uniform(-1, 1))) for _ in range(frames)]
        self.lanes = [Lane(self._terms(code), self, frames) for code in self.codes]
        await asyncio.gather(*(lane.run(sizes, stop, metrics) for lane in self.lanes))

    def _terms(self, code: Code) -> Terms:
        """Messages do not wait for each other, so that each one's fate is its own."""
        deadline = self.deadline if packets_a_frame(code) else None
        return Terms.choose(code, interval=self.interval, deadline=deadline, delivery="immediate")
