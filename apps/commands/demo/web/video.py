"""One link at one deadline: sends the video both ways, and gives out what arrived in time.

The same datagrams go through two pipelines, each with sockets and a link of its own.
"""

from __future__ import annotations

import asyncio
from abc import ABC, abstractmethod
from base64 import b64encode
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, closing
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count
from time import monotonic
from typing import Any

from midaslink.apps.process.running import unless_stopped
from midaslink.apps.reports.results import Result
from midaslink.transport import Collector, Session, connect, serve
from midaslink.transport.aio.session import driver_of
from midaslink.transport.endpoint.address import parse_url
from midaslink.transport.netem.relay import open_relay
from midaslink.transport.netem.settings import Netem

from ..testbed.links import bare_udp
from ..testbed.timing import DeliveryMeter, StallDetector
from . import codec, scene
from .links import CuttablePath, Link, PathStatus

RECENT = 10
"""Seconds that the page's figures cover."""

_NUMBER = 4
"""Bytes before a slice in its datagram, which say whose frame it is."""

Send = Callable[[bytes], object]

JOIN_EVERY = 0.02
"""Seconds between looks at whether every path has joined. The link is clear until they have."""

LONGEST_CUT = 3600.0
"""The session's idle time-out: a visitor may leave a link cut for as long as the demo runs."""


class VideoRun:
    def __init__(self, link: Link, deadline: float, carrier: str, metrics: Collector) -> None:
        self.link, self.deadline = link, deadline
        self.pipelines = (
            BarePipeline(link.paths[:1], deadline),
            ProtectedPipeline(link.paths, deadline, carrier, metrics),
        )
        for place, pipeline in enumerate(self.pipelines):
            pipeline.on_time = partial(self._keep, place)
        self.results: list[Result] = []
        self._cut: frozenset[int] = frozenset()
        self._path_statuses = [PathStatus(netem) for netem in link.paths]
        self._in_flight: dict[int, _Frame] = {}  # until their deadline
        self._recent: deque[_Frame] = deque(maxlen=RECENT * scene.FPS)
        self._stalls = StallDetector(deadline / 2)

    def cut(self, paths: frozenset[int]) -> None:
        self._cut = paths

    async def run(
        self, numbers: Iterator[int], show: Callable[[dict[str, Any]], None], stop: asyncio.Event
    ) -> None:
        """Sends the scene's frames with these numbers. Cancelled, it leaves no `results`."""
        bare, protected = self.pipelines
        directions = [
            each for pipeline in self.pipelines for path in pipeline.paths for each in path
        ]
        async with protected.opened() as second, bare.opened() as first, self._stalls.watched():
            began = monotonic()
            for direction in directions:
                direction.begin(began)
            await unless_stopped(self._stream(numbers, (first, second), show, began), stop)
            seconds = monotonic() - began
            await asyncio.sleep(self._latency)
            for direction in directions:
                direction.end()
        self.results = [pipeline.result(seconds) for pipeline in self.pipelines]

    @property
    def _latency(self) -> float:
        return self.link.paths[0].base_delay + self.deadline

    async def _stream(
        self,
        numbers: Iterator[int],
        sends: Sequence[Send],
        show: Callable[[dict[str, Any]], None],
        began: float,
    ) -> None:
        """A frame's slices are spread over its time, as from a low-latency encoder."""
        previous, start, period = None, began, 1 / scene.FPS
        due: deque[tuple[float, int]] = deque()
        for turn in count():
            start = max(start, monotonic() - period)  # after a stall, go on and do not flood
            picture = scene.draw(number := next(numbers))
            slices, previous = codec.encode(picture, previous, turn), picture
            datagrams = [number.to_bytes(_NUMBER) + each for each in slices]
            states, size = self._apply_cuts(start - began), sum(map(len, datagrams))
            frame = self._in_flight[number] = _Frame(number, states, len(slices), size)
            before = [pipeline.wire_bytes for pipeline in self.pipelines]
            for place, data in enumerate(datagrams, 1):
                for pipeline, send in zip(self.pipelines, sends, strict=True):
                    pipeline.meter.sent(data, monotonic())
                    send(data)
                await asyncio.sleep(start + period * place / len(datagrams) - monotonic())
            frame.wire_bytes = [
                each.wire_bytes - earlier
                for each, earlier in zip(self.pipelines, before, strict=True)
            ]
            due.append((monotonic() + self._latency, number))
            start += period
            while due[0][0] <= monotonic():
                show(self._described(self._in_flight.pop(due.popleft()[1])))

    def _apply_cuts(self, time: float) -> list[tuple[str, str]]:
        """Returns what each path is doing."""
        for pipeline in self.pipelines:
            for number, (there, back) in enumerate(pipeline.paths):
                there.is_cut = back.is_cut = number in self._cut
        return [each.at(time, is_cut=n in self._cut) for n, each in enumerate(self._path_statuses)]

    def _keep(self, place: int, data: bytes) -> None:
        self._in_flight[int.from_bytes(data[:_NUMBER])].arrived[place].append(data[_NUMBER:])

    def _described(self, frame: _Frame) -> dict[str, Any]:
        self._recent.append(frame)
        now, names = monotonic(), self.link.path_names
        return {
            "number": frame.number,
            "first": len(self._recent) == 1,
            "sent": frame.slices,
            "sides": [self._figures(place, frame) for place in range(len(self.pipelines))],
            "paths": [
                {"state": state, "text": f"{name.capitalize()} {words}"}
                for name, (state, words) in zip(names, frame.path_states, strict=True)
            ],
            "busy": self._stalls.any_between(now - self._latency - 1, now),
        }

    def _figures(self, place: int, frame: _Frame) -> dict[str, Any]:
        recent = self._recent
        arrived = sum(len(each.arrived[place]) for each in recent)
        wire_bytes = sum(each.wire_bytes[place] for each in recent)
        return {
            "slices": [b64encode(each).decode() for each in frame.arrived[place]],
            "missed": 1 - arrived / sum(each.slices for each in recent),
            "overhead": wire_bytes / sum(each.size for each in recent) - 1,
            "rate": 8 * wire_bytes * scene.FPS / len(recent),
        }


@dataclass
class _Frame:
    number: int
    path_states: list[tuple[str, str]]
    slices: int
    size: int
    wire_bytes: list[int] = field(default_factory=list)
    """For each pipeline, while this frame was sent."""
    arrived: tuple[list[bytes], list[bytes]] = field(default_factory=lambda: ([], []))


class Pipeline(ABC):
    """What feeds one side of the page."""

    label: str

    def __init__(self, paths: tuple[Netem, ...], deadline: float) -> None:
        self.deadline = deadline
        self.paths = [(CuttablePath(netem), CuttablePath(netem.way_back())) for netem in paths]
        self.meter = DeliveryMeter(paths[0].base_delay, deadline)
        self.on_time: Callable[[bytes], None] = lambda _: None
        """It is given the bytes that came out of the receiving socket by their deadline."""

    @abstractmethod
    def opened(self) -> AbstractAsyncContextManager[Send]: ...

    @abstractmethod
    def result(self, seconds: float) -> Result: ...

    @property
    def wire_bytes(self) -> int:
        return sum(there.offered for there, _ in self.paths)

    def _receive(self, data: bytes) -> None:
        if self.meter.accepts(data, monotonic()):
            self.on_time(data)


class BarePipeline(Pipeline):
    label = "bare UDP"

    def opened(self) -> AbstractAsyncContextManager[Send]:
        return bare_udp(self.paths[0][0], self._receive)

    def result(self, seconds: float) -> Result:
        return self.meter.bare_result(seconds)


class ProtectedPipeline(Pipeline):
    label = "midaslink"

    def __init__(
        self, paths: tuple[Netem, ...], deadline: float, carrier: str, metrics: Collector
    ) -> None:
        super().__init__(paths, deadline)
        self._carrier, self._metrics = carrier, metrics
        self._sender: Session | None = None
        self._receiver: Session | None = None

    @asynccontextmanager
    async def opened(self) -> AsyncIterator[Send]:
        async with AsyncExitStack() as stack:
            server = await stack.enter_async_context(
                serve(
                    self._watch,
                    f"{self._carrier}://127.0.0.1:0",
                    idle_timeout=LONGEST_CUT,
                    metrics=self._metrics,
                )
            )
            target, urls = str(parse_url(server.url).address), []
            for there, back in self.paths:
                relay = await open_relay("127.0.0.1:0", target, there, back)
                stack.enter_context(closing(relay))
                urls.append(f"{self._carrier}://{relay.address}")
            try:
                self._sender = await stack.enter_async_context(self._connect(urls, server.pin))
                while _joined(self._sender) < len(urls):
                    await asyncio.sleep(JOIN_EVERY)
                yield self._sender.send_nowait
            except asyncio.CancelledError:
                if self._receiver:  # or the server would wait for seconds to close it cleanly
                    driver_of(self._receiver).abort("the visitor made another choice")
                raise

    def result(self, seconds: float) -> Result:
        assert self._sender
        sender, receiver = self._sender.stats, (self._receiver or self._sender).stats
        lost = sender.sent - receiver.direct - receiver.recovered - receiver.late
        return Result.between(
            self._sender, sender, replace(receiver, lost=lost), receiver.causes, seconds
        )

    def _connect(self, urls: list[str], pin: str | None) -> AbstractAsyncContextManager[Session]:
        return connect(
            urls[0],
            paths=urls[1:],
            deadline=self.deadline,
            delivery="immediate",  # a slice can be drawn without those before it
            pin=pin,
            idle_timeout=LONGEST_CUT,
            metrics=self._metrics,
        )

    async def _watch(self, session: Session) -> None:
        self._receiver = session
        async for message in session:
            self._receive(message.data)


def _joined(session: Session) -> int:
    return sum(path.state != "connecting" for path in session.stats.paths)
