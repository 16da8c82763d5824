"""A race: several codes carry the same traffic over real sockets, and lose the same packets."""

import asyncio
from dataclasses import dataclass, field, replace
from random import Random

from midaslink.fec import Code
from midaslink.fec import packet as codec
from midaslink.fec.code import FixedCode
from midaslink.fec.spec import KnownCode
from midaslink.transport import Collector, Message, carriers
from midaslink.transport.address import Path
from midaslink.transport.netem.impairment import Impairment
from midaslink.transport.netem.settings import Netem
from midaslink.transport.protocol.terms import Terms
from midaslink.transport.protocol.wire import MEDIA
from midaslink.transport.udp.wire import HEADER

from ..common.results import Result
from ..common.trial import Trial

DIRECT, REPAIRED, MISSED = range(3)


def packets_a_frame(code: Code) -> int:
    """Zero for the elastic code, which has no fixed number."""
    return code.family.M if isinstance(code, FixedCode) else 0


def _carries_media(packet: bytes) -> bool:
    """QUIC hides what a packet carries, but its others are short or have a long header."""
    return packet[0] == MEDIA or (packet[0] >> 6 == 1 and len(packet) > 400)


class MediaOnly(Impairment[Path]):
    """Spends the loss pattern on the packets of frames alone, so that it lines up in every lane.

    A filler between frames, which a stalled machine causes, is lost if it falls inside a burst.
    """

    def __init__(self, netem: Netem, packets: int) -> None:
        super().__init__(netem)
        self.lost: list[int] = []
        self._packets = packets

    def push(self, packet: bytes, route: Path, now: float) -> bool:
        number = self.tally.packets
        framed = packet[0] == MEDIA and number < self._packets
        filler = framed and not codec.HEADER.unpack_from(packet, HEADER.size)[1]
        if not _carries_media(packet) or filler:
            if filler and self.lost[-1:] == [number - 1] and self.loses.picks_next:
                return False
            self.hold(packet, route, now + self.netem.delay)
            return True
        if not (survives := super().push(packet, route, now)):
            self.lost.append(number)
        return survives


class Lane:
    """One code in a race."""

    def __init__(self, terms: Terms, race: "Race", frames: int) -> None:
        self.code, self._deadline = terms.code, terms.deadline
        self.link = MediaOnly(race.netem, frames * packets_a_frame(terms.code))
        back = Impairment[Path](race.netem.way_back(blackouts=False))  # it carries no frames
        self.trial = Trial(terms, race.carrier, self.link, back)
        self.outcomes = bytearray([MISSED]) * frames
        """DIRECT, REPAIRED or MISSED for each frame."""

    async def run(self, sizes: list[int], stop: asyncio.Event, metrics: Collector | None) -> None:
        result = await self.trial.run(sizes, stop, metrics, self._note)
        del self.outcomes[result.sent :]

    def _note(self, message: Message) -> None:
        if message.delay <= self._deadline:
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
    lanes: list[Lane] = field(default_factory=list)

    @property
    def deadline(self) -> float:
        """The same for every fixed code: that of the slowest."""
        return max(Terms.choose(code, interval=self.interval).deadline for code in self.codes)

    def fitted(self) -> "Race":
        """With frames that every code can carry."""
        terms = (Terms.choose(code, interval=self.interval) for code in self.codes)
        largest = min(carriers.largest_message(self.carrier, each) for each in terms)
        return replace(self, size=min(self.size, int(largest / (1 + self.spread))))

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
