"""Those who follow a command's sessions for others to read."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from typing import NamedTuple

from midaslink.transport import Session

from ..process.running import every
from . import recorder
from .recorder import Recorder
from .status import Status


class Watchers(NamedTuple):
    status: Status | None = None
    recorder: Recorder | None = None

    def add(self, session: Session) -> None:
        for each in (self.status, self.recorder):
            if each:
                each.add(session)

    def remove(self, session: Session) -> None:
        for each in (self.status, self.recorder):
            if each:
                each.remove(session)

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        async with AsyncExitStack() as stack:
            if self.status:
                await stack.enter_async_context(self.status.telling())
            if self.recorder:
                await stack.enter_async_context(every(recorder.EVERY, self.recorder.save))
            yield
