"""One link at one deadline: sends the video both ways, and gives out what arrived in time."""

import asyncio
from base64 import b64encode
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import count
from time import monotonic
from typing import Any

from midaslink.apps.process.running import unless_stopped
from midaslink.apps.reports.results import Result
from midaslink.transport import Collector

from ..testbed.stalls import Stalls
from . import codec, scene
from .links import Link
from .sides import BareSide, ProtectedSide, Send
from .wire import Commentary

RECENT = 10
"""Seconds that the page's figures cover."""

_NUMBER = 4
"""Bytes before a slice in its datagram, which say whose frame it is."""


@dataclass
class _Frame:
    number: int
    path_states: list[tuple[str, str]]
    slices: int
    size: int
    wire_bytes: list[int] = field(default_factory=list)
    """For each side, while this frame was sent."""
    arrived: tuple[list[bytes], list[bytes]] = field(default_factory=lambda: ([], []))


class Take:
    def __init__(self, link: Link, deadline: float, carrier: str, metrics: Collector) -> None:
        self.link, self.deadline = link, deadline
        self.sides = (
            BareSide(link.paths[:1], deadline),
            ProtectedSide(link.paths, deadline, carrier, metrics),
        )
        for place, side in enumerate(self.sides):
            side.on_time = partial(self._keep, place)
        self.results: list[Result] = []
        self._cut: frozenset[int] = frozenset()
        self._commentaries = [Commentary(netem) for netem in link.paths]
        self._travelling: dict[int, _Frame] = {}  # until their deadline
        self._recent: deque[_Frame] = deque(maxlen=RECENT * scene.FPS)
        self._stalls = Stalls(deadline / 2)

    def cut(self, paths: frozenset[int]) -> None:
        self._cut = paths

    async def run(
        self, numbers: Iterator[int], show: Callable[[dict[str, Any]], None], stop: asyncio.Event
    ) -> None:
        """Sends the scene's frames with these numbers. Cancelled, it leaves no `results`."""
        bare, protected = self.sides
        directions = [each for side in self.sides for path in side.paths for each in path]
        async with protected.opened() as second, bare.opened() as first, self._stalls.watched():
            began = monotonic()
            for direction in directions:
                direction.begin(began)
            await unless_stopped(self._stream(numbers, (first, second), show, began), stop)
            seconds = monotonic() - began
            await asyncio.sleep(self._journey)
            for direction in directions:
                direction.end()
        self.results = [side.result(seconds) for side in self.sides]

    @property
    def _journey(self) -> float:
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
            frame = self._travelling[number] = _Frame(number, states, len(slices), size)
            before = [side.wire_bytes for side in self.sides]
            for place, data in enumerate(datagrams, 1):
                for side, send in zip(self.sides, sends, strict=True):
                    side.referee.sent(data, monotonic())
                    send(data)
                await asyncio.sleep(start + period * place / len(datagrams) - monotonic())
            frame.wire_bytes = [s.wire_bytes - b for s, b in zip(self.sides, before, strict=True)]
            due.append((monotonic() + self._journey, number))
            start += period
            while due[0][0] <= monotonic():
                show(self._described(self._travelling.pop(due.popleft()[1])))

    def _apply_cuts(self, time: float) -> list[tuple[str, str]]:
        """Returns what each path is doing."""
        for side in self.sides:
            for number, (there, back) in enumerate(side.paths):
                there.is_cut = back.is_cut = number in self._cut
        return [each.at(time, is_cut=n in self._cut) for n, each in enumerate(self._commentaries)]

    def _keep(self, side: int, data: bytes) -> None:
        self._travelling[int.from_bytes(data[:_NUMBER])].arrived[side].append(data[_NUMBER:])

    def _described(self, frame: _Frame) -> dict[str, Any]:
        self._recent.append(frame)
        now, names = monotonic(), self.link.path_names
        return {
            "number": frame.number,
            "first": len(self._recent) == 1,
            "sent": frame.slices,
            "sides": [self._side(place, frame) for place in range(len(self.sides))],
            "paths": [
                {"state": state, "text": f"{name.capitalize()} {words}"}
                for name, (state, words) in zip(names, frame.path_states, strict=True)
            ],
            "busy": self._stalls.any_between(now - self._journey - 1, now),
        }

    def _side(self, place: int, frame: _Frame) -> dict[str, Any]:
        recent = self._recent
        arrived = sum(len(each.arrived[place]) for each in recent)
        wire_bytes = sum(each.wire_bytes[place] for each in recent)
        return {
            "slices": [b64encode(each).decode() for each in frame.arrived[place]],
            "missed": 1 - arrived / sum(each.slices for each in recent),
            "overhead": wire_bytes / sum(each.size for each in recent) - 1,
            "rate": 8 * wire_bytes * scene.FPS / len(recent),
        }
