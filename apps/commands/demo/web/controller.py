"""Holds the choice that all browsers share, runs the video for it, and keeps its frames."""

import asyncio
import json
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count
from threading import Condition, Lock
from typing import Any

from rich.console import RenderableType

from midaslink.apps.reports.results import results_table
from midaslink.fec import ConfigError
from midaslink.fec.units import format_time
from midaslink.transport import Collector

from . import scene
from .codec import REFRESH
from .links import DEADLINES, FIRST_DEADLINE, Link
from .video import RECENT, VideoRun

LOOK_EVERY = 0.05
"""Seconds between looks at the choice, which is also the most often that a run can start."""

KEPT = REFRESH + 1
"""Enough for a browser that is new, or has fallen behind, to build a whole picture."""


@dataclass(frozen=True)
class Choice:
    link: str
    deadline: float = FIRST_DEADLINE
    cut: frozenset[int] = frozenset()


class Controller:
    """Any thread may use `frame_buffer`, `menu`, `state` and `change`."""

    def __init__(self, links: dict[str, Link], carrier: str) -> None:
        self.frame_buffer, self.metrics = FrameBuffer(), Collector()
        self._links, self._carrier = links, carrier
        self._choice, self._choosing = Choice(next(iter(links))), Lock()
        self._video = self._video_for(self._choice)

    def menu(self) -> dict[str, Any]:
        return {
            "links": {key: link.name for key, link in self._links.items()},
            "deadlines": DEADLINES,
            "recent": RECENT,
            "fps": scene.FPS,
            "picture": {"width": scene.WIDTH, "height": scene.HEIGHT, "palette": scene.PALETTE},
        }

    def state(self) -> dict[str, Any]:
        choice = self._choice
        link = self._links[choice.link]
        return {
            "link": choice.link,
            "deadline": choice.deadline,
            "paths": [{"name": n, "cut": p in choice.cut} for p, n in enumerate(link.path_names)],
            "about": link.about,
            "expect": link.expect(choice.deadline, choice.cut),
        }

    def change(self, request: object) -> None:
        """Raises ConfigError."""
        with self._choosing:
            self._choice = self._changed(self._choice, request)

    async def run(self, seconds: float, stop: asyncio.Event) -> None:
        timer = asyncio.get_running_loop().call_later(seconds, stop.set)
        numbers = count()
        try:
            while not await self._run_video(numbers, stop):
                self._video = self._video_for(self._choice)
        finally:
            timer.cancel()

    def results(self) -> list[dict[str, Any]]:
        """Of the last run."""
        video = self._video
        shared = {"netem": video.link.line, "deadline": video.deadline}
        return [
            result.as_json() | shared | {"label": pipeline.label}
            for pipeline, result in zip(video.pipelines, video.results, strict=True)
        ]

    def summary(self) -> RenderableType:
        video = self._video
        rows = [
            (pipeline.label, result)
            for pipeline, result in zip(video.pipelines, video.results, strict=True)
        ]
        heading = f"{video.link.name}, {format_time(video.deadline)}"
        return results_table(rows, heading, "Mbit/s", "burst ms", "delay ms p50/95/99")

    def _changed(self, choice: Choice, request: object) -> Choice:
        paths = range(len(self._links[choice.link].paths))
        match list(request.items()) if isinstance(request, dict) else None:
            case [("link", str(key))] if key in self._links:
                return choice if key == choice.link else Choice(key, choice.deadline)
            case [("deadline", float(deadline))] if deadline in DEADLINES:
                return replace(choice, deadline=deadline)
            case [("cut", path)] if type(path) is int and path in paths:
                return replace(choice, cut=choice.cut | {path})
            case [("restore", path)] if type(path) is int and path in paths:
                return replace(choice, cut=choice.cut - {path})
        raise ConfigError(
            f"give one of: a link of {list(self._links)}, a deadline of {list(DEADLINES)}, "
            f"or a path of {list(paths)} to cut or restore"
        )

    def _video_for(self, choice: Choice) -> VideoRun:
        return VideoRun(self._links[choice.link], choice.deadline, self._carrier, self.metrics)

    async def _run_video(self, numbers: Iterator[int], stop: asyncio.Event) -> bool:
        """Whether it ran to its end, and was not broken off for another choice."""
        video = self._video
        task = asyncio.create_task(video.run(numbers, self.frame_buffer.add, stop))
        try:
            while not task.done():
                choice = self._choice
                if self._links[choice.link] is video.link and choice.deadline == video.deadline:
                    video.cut(choice.cut)
                elif not stop.is_set():
                    return False
                await asyncio.wait([task], timeout=LOOK_EVERY)
            return True
        finally:
            task.cancel()
            with suppress(asyncio.CancelledError):
                await task


class FrameBuffer:
    """The latest frames, from which every browser helps itself. For any thread.

    A browser has no queue of its own.
    """

    def __init__(self) -> None:
        self._frames: deque[str] = deque(maxlen=KEPT)
        self._count = 0
        self._added = Condition()

    def add(self, frame: dict[str, Any]) -> None:
        text = json.dumps(frame)
        with self._added:
            self._frames.append(text)
            self._count += 1
            self._added.notify_all()

    def after(self, seen: int, timeout: float) -> tuple[int, list[str]]:
        """How many frames there have been, and as JSON those that are kept of the unseen ones."""
        with self._added:
            self._added.wait_for(lambda: self._count != seen, timeout)
            unseen = self._count - seen if seen <= self._count else KEPT
            return self._count, list(self._frames)[-unseen:] if unseen else []
