"""`demo --code` and `demo --video`: the races, and which codes belong in each.

In a race, several codes carry the same traffic over real sockets, and lose the same packets.
"""

from __future__ import annotations

import asyncio
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from random import Random

from midaslink.apps.reports.results import Result
from midaslink.apps.trials.trial import Trial, TrialPath
from midaslink.fec import Code
from midaslink.fec.code import FixedCode
from midaslink.fec.spec import KnownCode, as_code
from midaslink.transport import Collector, Message, carriers
from midaslink.transport.connection.parameters import Parameters
from midaslink.transport.endpoint.address import Peer
from midaslink.transport.netem.impairment import Impairment
from midaslink.transport.netem.settings import Netem

from .testbed.links import MediaOnly, check_length_tells

DIRECT, REPAIRED, MISSED = range(3)

DATAGRAM_CODES = ("none", "elastic:burst=40ms", "elastic")
"""For --video. Fixed codes count packets and not time, so they want a steady stream."""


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
    description: str = ""
    """The channel in words."""
    fps: int | None = None
    """If set, `interval` and `size` are those of messages that leave in frames of video."""
    entrants: list[Entrant] = field(default_factory=list)

    @property
    def deadline(self) -> float:
        """The same for every fixed code: that of the slowest in the race."""
        return max(Parameters.choose(code, interval=self.interval).deadline for code in self.codes)

    def fitted(self) -> Race:
        """With frames that every code can carry. Raises ConfigError if one cannot be raced."""
        params = (Parameters.choose(code, interval=self.interval) for code in self.codes)
        largest = min(carriers.largest_message(self.carrier, each) for each in params)
        size = min(self.size, int(largest / (1 + self.spread)))
        for code in self.codes:
            if self.carrier == "quic" and isinstance(code, FixedCode) and not self.fps:
                check_length_tells(code, int(size * (1 - self.spread)))
        return replace(self, size=size)

    def results(self) -> list[Result]:
        return [entrant.trial.result for entrant in self.entrants if entrant.trial.result]

    async def run(self, duration: float, stop: asyncio.Event, metrics: Collector | None) -> None:
        rng, frames = Random(0), max(round(duration / self.interval), 1)
        sizes = [int(self.size * (1 + self.spread * rng.uniform(-1, 1))) for _ in range(frames)]
        self.entrants = [Entrant(self._terms(code), self, frames) for code in self.codes]
        await asyncio.gather(*(entrant.run(sizes, stop, metrics) for entrant in self.entrants))

    def _terms(self, code: Code) -> Parameters:
        """Messages do not wait for each other, so that each one's fate is its own."""
        deadline = self.deadline if packets_a_frame(code) else None
        return Parameters.choose(
            code, interval=self.interval, deadline=deadline, delivery="immediate"
        )


class Entrant:
    """One code in a race."""

    def __init__(self, params: Parameters, race: Race, frames: int) -> None:
        self.code, self.deadline = params.code, params.deadline
        self.packets_a_frame = 0 if race.fps else packets_a_frame(params.code)
        """Zero if it varies. In the pauses of video a fixed code sends fillers, which count."""
        self.link = MediaOnly(race.netem, race.carrier, frames * self.packets_a_frame)
        back = Impairment[Peer](race.netem.way_back(blackouts=False))  # it carries no frames
        self.trial = Trial(params, race.carrier, [TrialPath(self.link, back)], race.fps)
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


def packets_a_frame(code: Code) -> int:
    """Zero for the elastic code, which has no fixed number."""
    return code.family.M if isinstance(code, FixedCode) else 0


SMALL = Race(
    title="Small frames",
    codes=[],
    interval=0.005,
    size=600,
    spread=0,
    line="delay 50ms loss fritchman 7 0.3% 95% 3%",
    description="a burst of 7 or more every 340 packets, and 3% loss in between",
)
VIDEO = Race(
    title="Video frames",
    codes=[],
    interval=1 / 30,
    size=15_000,
    spread=0.1,
    line="delay 50ms loss fritchman 30 0.12% 70%",
    description="a burst of about 43 every 880 packets",
)

DATAGRAMS = Race(
    title="Video in datagrams",
    codes=[],
    interval=0.004,
    size=1000,
    spread=0,
    line="delay 50ms outage 10ms 40ms every 300ms 1200ms",
    description="a blackout of 10 to 40 ms, a little more than once a second",
)


def entries(specs: tuple[str, ...], fps: int | None) -> list[tuple[Race, list[KnownCode]]]:
    """Each race, and the codes that belong in it."""
    if fps:
        return [(replace(DATAGRAMS, fps=fps), [as_code(spec) for spec in specs or DATAGRAM_CODES])]
    codes = [as_code(spec) for spec in specs]
    return [
        (race, [code for code in codes if (packets_a_frame(code) > 1) == (race is VIDEO)])
        for race in (SMALL, VIDEO)
    ]
