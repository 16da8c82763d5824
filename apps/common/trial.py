"""A test stream from a client through the injector to a server, all in this process."""

import asyncio
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import dataclass, replace

from midaslink.transport import Collector, Message, Session, connect, serve
from midaslink.transport.inputs.address import Path, parse_url
from midaslink.transport.netem.impairment import Impairment
from midaslink.transport.netem.relay import open_relay
from midaslink.transport.netem.traffic import shaped
from midaslink.transport.session.stats.counters import Totals
from midaslink.transport.session.terms.terms import Terms

from .options import DEFAULT_SEED
from .payload import is_intact, send_stream
from .results import Result
from .running import unless_stopped


@dataclass
class Trial:
    terms: Terms
    carrier: str
    there: Impairment[Path]
    back: Impairment[Path]
    fps: int | None = None
    """Frames a second, if the stream is shaped as video."""
    seed: int = DEFAULT_SEED
    """Of the frames' sizes."""
    wrong: int = 0
    """Payloads that were not what was sent."""
    result: Result | None = None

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

        terms = self.terms
        departures = shaped(terms.interval, self.fps, self.seed)
        async with serve(watch, f"{self.carrier}://127.0.0.1:0", metrics=metrics) as server:
            target = str(parse_url(server.url).address)
            with closing(await open_relay("127.0.0.1:0", target, self.there, self.back)) as relay:
                async with connect(
                    f"{self.carrier}://{relay.address}",
                    code=terms.code,
                    interval=terms.interval,
                    deadline=terms.deadline,
                    delivery=terms.delivery,
                    pin=server.pin,
                    metrics=metrics,
                ) as session:
                    await unless_stopped(send_stream(session, sizes, departures), stop)
        # A bad link can keep each end's last reports from the other, so both ends are read here.
        sender, receiver = session.stats, accepted[-1].stats if accepted else Totals()
        lost = sender.sent - receiver.direct - receiver.recovered - receiver.late
        self.result = Result.between(
            session, sender, replace(receiver, lost=lost), sender.sent * terms.interval
        )
        return self.result
