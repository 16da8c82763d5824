"""The five ways to send one stream, each a flow on sockets of its own, and their scenario."""

from __future__ import annotations

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import floor
from time import monotonic

from midaslink.apps.process.running import unless_stopped
from midaslink.apps.reports.results import Result
from midaslink.apps.trials.payload import payload
from midaslink.apps.trials.trial import Trial, TrialPath
from midaslink.fec.code import FixedCode
from midaslink.fec.loss import Span
from midaslink.fec.units import format_time
from midaslink.transport import Collector, Message
from midaslink.transport.connection.parameters import Parameters
from midaslink.transport.connection.wire.packets import IPV4_HEADERS
from midaslink.transport.endpoint.address import Peer
from midaslink.transport.netem.impairment import Impairment
from midaslink.transport.netem.settings import Netem

from .testbed.links import Blackouts, MediaOnly, bare_udp
from .testbed.timing import DeliveryMeter

MIDAS = "midas:N=2,B=9,T=12"
BLOCK = "rs:k=13,n=25"
"""Reed-Solomon with the delay of MIDAS, and the nearest rate that is not higher."""

_NUMBER = 4
"""Bytes at the start of a bare datagram, which say which one it is."""

SIZE = 600
"""Bytes in a message. MiDAS puts a message and its repairs in one packet, which must fit."""

INTERVAL, DEADLINE, SPARE = 0.01, 0.15, 0.02
"""The fixed codes take 13 intervals, and the rest is spare for a busy machine."""

DELAY = 0.08
"""One way. The round trip is longer than the deadline, so nothing can be sent again in time."""

BURSTS, GAPS = (0.02, 0.08), (0.3, 0.7)
"""The shortest and longest. The fixed codes are sized for these, as their user would size them."""

BLACKOUT, BLACKOUT_AT = 0.6, 0.8
"""Four deadlines, which no code can repair, after this share of the run."""

SHORTEST_WITH_BLACKOUT = 5
"""In blackouts. In a shorter run it would crowd out the bursts."""


def five_flows(scenario: Scenario) -> list[Flow]:
    link = scenario.first_link
    return [
        BareFlow("bare UDP", scenario),
        ProtectedFlow("block code", scenario, BLOCK, link),
        ProtectedFlow("MiDAS", scenario, MIDAS, link),
        ProtectedFlow("deadline alone", scenario, None, link),
        ProtectedFlow("two bonded links", scenario, None, link, scenario.second_link),
    ]


@dataclass(frozen=True)
class Scenario:
    """What all five share: the stream, the deadline and the link."""

    line: str
    netem: Netem
    """Of the line, with a seed."""
    is_usual: bool
    duration: float
    carrier: str = "udp"
    slowdown: int = 1
    """Stretches every time alike, which spares the CPU and keeps the story."""

    @property
    def interval(self) -> float:
        return INTERVAL * self.slowdown

    @property
    def deadline(self) -> float:
        return round(DEADLINE * self.slowdown, 6)

    @property
    def spare(self) -> float:
        return SPARE * self.slowdown

    @property
    def messages(self) -> int:
        return max(round(self.duration / self.interval), 1)

    @property
    def blackout(self) -> Span | None:
        length = BLACKOUT * self.slowdown
        if not self.is_usual or self.duration < SHORTEST_WITH_BLACKOUT * length:
            return None
        begin = BLACKOUT_AT * (self.duration - length)
        return begin, begin + length

    @property
    def in_blackout(self) -> range:
        """The messages that it strikes, or whose repairs it may."""
        if not self.blackout:
            return range(0)
        begin, end = self.blackout
        return range(int((begin - self.deadline) / self.interval), int(end / self.interval) + 2)

    @property
    def first_link(self) -> Netem:
        if not self.blackout:
            return self.netem
        begin, end = self.blackout
        return replace(self.netem, timed_loss=Blackouts(begin, end - begin))

    @property
    def second_link(self) -> Netem:
        """As bad as the first, but at other moments, and without the blackout."""
        return replace(self.netem, seed=(self.netem.seed or 0) + 1)


def usual_line(slowdown: int) -> str:
    times = (format_time(each * slowdown) for each in (DELAY, *BURSTS, *GAPS))
    return "delay {} outage {} {} every {} {}".format(*times)


class Flow(ABC):
    def __init__(self, label: str, scenario: Scenario) -> None:
        self.label, self.scenario = label, scenario
        self.links: list[Impairment[Peer]] = []
        self.on_time = bytearray()
        """For each message that has been sent, whether it has arrived by its deadline."""
        self.began = 0.0
        self.wrong = 0
        self.result: Result | None = None

    @abstractmethod
    async def run(self, stop: asyncio.Event, metrics: Collector | None) -> None: ...

    @property
    def settled(self) -> int:
        """How many messages have had all their time."""
        if self.result:
            return self.result.sent
        scenario = self.scenario
        past = monotonic() - self.began - scenario.netem.base_delay - scenario.deadline
        return min(max(int(past / scenario.interval), 0), len(self.on_time))

    @property
    def overhead(self) -> float:
        return self.result.overhead if self.result else self._overhead_so_far()

    def missed(self, among: range) -> int:
        return self.on_time.count(False, max(among.start, 0), max(min(among.stop, self.settled), 0))

    def under_way(self, begin: float, end: float) -> range:
        """The messages that were between their departure and their deadline at such times."""
        scenario = self.scenario
        earliest = begin - scenario.netem.base_delay - scenario.deadline
        first, last = (floor((time - self.began) / scenario.interval) for time in (earliest, end))
        return range(first, last + 1)

    def _overhead_so_far(self) -> float:
        wire = sum(link.tally.bytes + IPV4_HEADERS * link.tally.packets for link in self.links)
        return wire / (SIZE * len(self.on_time)) - 1 if self.on_time else 0


class BareFlow(Flow):
    def __init__(self, label: str, scenario: Scenario) -> None:
        super().__init__(label, scenario)
        self.links = [Impairment[Peer](scenario.first_link)]
        self._meter = DeliveryMeter(scenario.netem.base_delay, scenario.deadline)

    async def run(self, stop: asyncio.Event, metrics: Collector | None) -> None:
        scenario = self.scenario

        async def stream() -> None:
            self.began = monotonic()
            for number in range(scenario.messages):
                await asyncio.sleep(self.began + number * scenario.interval - monotonic())
                data = number.to_bytes(_NUMBER) + payload(number, SIZE - _NUMBER)
                self.on_time.append(False)
                self._meter.sent(data, monotonic())
                send(data)

        async with bare_udp(self.links[0], self._receive) as send:
            await unless_stopped(stream(), stop)
            await asyncio.sleep(scenario.netem.base_delay + scenario.deadline)
        self.result = self._meter.bare_result(len(self.on_time) * scenario.interval)

    def _receive(self, data: bytes) -> None:
        if self._meter.accepts(data, monotonic()):
            self.on_time[int.from_bytes(data[:_NUMBER])] = True


class ProtectedFlow(Flow):
    def __init__(self, label: str, scenario: Scenario, code: str | None, *netems: Netem) -> None:
        super().__init__(label, scenario)
        self._terms = Parameters.choose(
            code, interval=scenario.interval, deadline=scenario.deadline, delivery="immediate"
        )
        self._netems = netems
        self._paths = [self._clear_path(netem) for netem in netems]
        self.links = [path.there for path in self._paths]

    async def run(self, stop: asyncio.Event, metrics: Collector | None) -> None:
        trial = Trial(self._terms, self.scenario.carrier, self._paths)
        self.result = await trial.run(self._once_connected(), stop, metrics, self._note)
        self.wrong = trial.wrong

    def _clear_path(self, netem: Netem) -> TrialPath:
        """For the handshake, which would otherwise shift the losses of one flow against another."""
        clear = Netem(delay=netem.base_delay)
        if isinstance(self._terms.code, FixedCode) and netem.loss:
            return TrialPath(MediaOnly(clear, self.scenario.carrier, 0), Impairment[Peer](clear))
        return TrialPath(Impairment[Peer](clear), Impairment[Peer](clear))

    def _once_connected(self) -> Iterator[int]:
        self.began = monotonic()
        for path, netem in zip(self._paths, self._netems, strict=True):
            for direction, settings in (path.there, netem), (path.back, netem.way_back()):
                direction.change(settings)
                direction.start(self.began)
            if isinstance(path.there, MediaOnly):
                path.there.connected = True
        for _ in range(self.scenario.messages):
            self.on_time.append(False)
            yield SIZE

    def _note(self, message: Message) -> None:
        self.on_time[message.sequence] = message.delay <= self.scenario.deadline
