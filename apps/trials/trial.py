"""A test stream from a client through an injector on each path to a server, all in this process."""

import asyncio
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from time import monotonic
from typing import NamedTuple

from midaslink.transport import Collector, Message, PathStats, Session, connect, serve
from midaslink.transport.connection.parameters import Parameters
from midaslink.transport.connection.statistics.counters import Totals
from midaslink.transport.endpoint.address import Peer, parse_url
from midaslink.transport.netem.impairment import Impairment
from midaslink.transport.netem.relay import open_relay

from ..process.running import unless_stopped
from ..reports.results import Result, averaged
from .payload import is_intact, send_stream
from .traffic import DEFAULT_SEED, shaped


class TrialPath(NamedTuple):
    there: Impairment[Peer]
    back: Impairment[Peer]
    backup: bool = False
    max_rate: float | None = None

    def url(self, carrier: str, address: str) -> str:
        cap = f"&max_rate={self.max_rate}bit" if self.max_rate else ""
        return f"{carrier}://{address}?backup={self.backup}{cap}"


@dataclass
class Trial:
    params: Parameters
    carrier: str
    paths: Sequence[TrialPath]
    fps: int | None = None
    """Frames a second, if the stream is shaped as video."""
    seed: int = DEFAULT_SEED
    """Of the frames' sizes."""
    wrong: int = 0
    """Payloads that were not what was sent."""
    result: Result | None = None
    path_stats: tuple[PathStats, ...] = ()
    """As the client saw them, with their mean rates."""

    async def run(
        self,
        sizes: Iterable[int],
        stop: asyncio.Event,
        metrics: Collector | None = None,
        seen: Callable[[Message], None] = lambda _: None,
    ) -> Result:
        """Raises ConnectError if the link is too bad for a handshake."""
        accepted: list[Session] = []

        async def watch(session: Session) -> None:
            accepted.append(session)
            async for message in session:
                self.wrong += not is_intact(message)
                seen(message)

        params = self.params
        departures = shaped(params.interval, self.fps, self.seed)
        async with serve(watch, f"{self.carrier}://127.0.0.1:0", metrics=metrics) as server:
            target = str(parse_url(server.url).address)
            with ExitStack() as relays:
                urls = []
                for path in self.paths:
                    relay = await open_relay("127.0.0.1:0", target, path.there, path.back)
                    relays.enter_context(closing(relay))
                    urls.append(path.url(self.carrier, relay.address))
                async with connect(
                    urls[0],
                    paths=urls[1:],
                    code=params.code,
                    interval=params.interval,
                    deadline=params.deadline,
                    delivery=params.delivery,
                    pin=server.pin,
                    metrics=metrics,
                ) as session:
                    since = monotonic()
                    await unless_stopped(send_stream(session, sizes, departures), stop)
                    self.path_stats = averaged(session.stats.paths, monotonic() - since)
        # A bad link can keep each end's last reports from the other, so both ends are read here.
        sender, receiver = session.stats, accepted[-1].stats if accepted else Totals()
        lost = sender.sent - receiver.direct - receiver.recovered - receiver.late
        causes = accepted[-1].stats.causes if accepted else {}
        self.result = Result.between(
            session, sender, replace(receiver, lost=lost), causes, sender.sent * params.interval
        )
        return self.result
