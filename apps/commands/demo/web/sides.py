"""The two sides of the page: the same datagrams, each through sockets and a link of its own."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, closing
from dataclasses import replace
from time import monotonic

from midaslink.apps.reports.results import Result
from midaslink.transport import Collector, Session, connect, serve
from midaslink.transport.aio.session import driver_of
from midaslink.transport.inputs.address import parse_url
from midaslink.transport.netem.relay import open_relay
from midaslink.transport.netem.settings import Netem

from ..testbed.bare import bare_udp
from ..testbed.referee import Referee
from .wire import Cuttable

Send = Callable[[bytes], object]

JOIN_EVERY = 0.02
"""Seconds between looks at whether every path has joined. The link is clear until they have."""

LONGEST_CUT = 3600.0
"""The session's idle time-out: a visitor may leave a link cut for as long as the demo runs."""


class Side(ABC):
    label: str

    def __init__(self, paths: tuple[Netem, ...], deadline: float) -> None:
        self.deadline = deadline
        self.paths = [(Cuttable(netem), Cuttable(netem.way_back())) for netem in paths]
        self.referee = Referee(paths[0].base_delay, deadline)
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
        if self.referee.accepts(data, monotonic()):
            self.on_time(data)


class BareSide(Side):
    label = "bare UDP"

    def opened(self) -> AbstractAsyncContextManager[Send]:
        return bare_udp(self.paths[0][0], self._receive)

    def result(self, seconds: float) -> Result:
        return self.referee.bare_result(seconds)


class ProtectedSide(Side):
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
