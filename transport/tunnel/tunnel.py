"""One end of a tunnel. It outlives its sessions, and what comes in goes to each that wants it."""

import asyncio
from collections import Counter, deque
from collections.abc import Sequence
from contextlib import closing
from itertools import groupby
from time import monotonic

from ..aio.conduit import Conduit
from ..aio.session import Session
from ..inputs.address import SocketAddress
from ..inputs.routes import Route
from ..session.stream import Stream
from .entrances import Entrances
from .manifest import read_manifest
from .notices import Notices
from .pairing import Pairing, mirrored, pair, pair_with_first_release
from .passage import Passage, Premises
from .spout import Spout

MAX_WAITING, MAX_WAIT = 1024, 1.0
"""Datagrams that wait for a client's session, and for how many seconds. A server keeps none, so
that a viewer starts with what is live."""


class Tunnel:
    """Make it with `open_tunnel`."""

    def __init__(self, routes: Sequence[Route], serving: bool, spout: Spout | None) -> None:
        self._routes, self.serving = routes, serving
        self.entrances, self.targets = Entrances(self.feed), dict[Route, SocketAddress]()
        self.notices = notices = Notices()
        self.joined = asyncio.Event()
        """Set once any session has taken datagrams."""
        self._premises = Premises(serving, self.entrances, self.targets, spout, notices)
        self._passages: list[Passage] = []
        self._waiting: deque[tuple[float, int, bytes]] = deque(maxlen=MAX_WAITING)
        self._while_down = 0

    async def run(self, session: Session) -> None:
        """Use this session until it raises SessionClosedError."""
        notices, (host, _) = self.notices, session.peer
        conduit = Conduit(session, notices.too_large)
        stream = conduit.stream
        await conduit.until(lambda: stream.greetings.theirs is not None or not stream.hears)
        if stream.greetings.from_a_probe:
            await conduit.until()
        pairing = self._pair(stream)
        for problem in pairing.problems:
            notices.about_peer(host, problem)
        if any(each.priority for each in pairing.channels.values()) and not stream.sender.ranks:
            notices.priority_is_idle()
        passage = Passage(conduit, pairing, self._premises, host)
        with (
            conduit.counting(self.dropped, shared=True),
            conduit.counting(passage.dropped),
            closing(passage),
            conduit.reading(passage.take),
        ):
            await conduit.until(lambda: not (stream.greetings.owed and stream.hears))
            self._join(passage)
            try:
                await conduit.until()
            finally:
                self._passages.remove(passage)

    def aim(self, route: Route, target: SocketAddress) -> None:
        """Forward to this address from now on."""
        self.targets[route] = target
        for passage in self._passages:
            passage.redirect(route)

    def dropped(self) -> Counter[str]:
        """What the sessions share. Any thread may ask."""
        dropped = self.entrances.dropped()
        if spout := self._premises.spout:
            dropped["pipe_full"] = spout.dropped
        return dropped

    def takers(self, door: int) -> list[Passage]:
        return [each for each in self._passages if each.wants(door)]

    def feed(self, door: int, messages: list[bytes], age: float = 0) -> None:
        came_at = now = monotonic()
        for passage in self._passages:
            passage.feed(door, messages, now - came_at, age)
            now = monotonic()
        if not (self._passages or self.serving):
            self._while_down += len(messages)
            self._waiting += ((now - age, door, message) for message in messages)

    def _pair(self, stream: Stream) -> Pairing:
        if not stream.hears:
            return pair(self._routes, mirrored(self._routes), self.serving)
        if not (greeting := stream.greetings.theirs):
            return pair_with_first_release(self._routes, self.serving)
        if (theirs := read_manifest(greeting)) is None:
            return Pairing(problems=["names its routes in a form unknown here; upgrade this end"])
        return pair(self._routes, theirs, self.serving)

    def _join(self, passage: Passage) -> None:
        fresh = [entry for entry in self._waiting if entry[0] > monotonic() - MAX_WAIT]
        passage.conduit.dropped["no_session"] += self._while_down - len(fresh)
        self._waiting.clear()
        self._while_down = 0
        for door, alike in groupby(fresh, lambda entry: entry[1]):
            passage.feed(door, [message for _, _, message in alike])
        self._passages.append(passage)
        self.joined.set()
