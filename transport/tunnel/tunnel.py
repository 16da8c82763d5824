"""One end of a tunnel. It outlives its sessions, and what comes in goes to each that wants it."""

import asyncio
from collections import Counter, deque
from collections.abc import Sequence
from contextlib import closing
from itertools import groupby
from time import monotonic

from ..aio.session import Session, driver_of
from ..connection.snapshot import Snapshot
from ..endpoint.address import SocketAddress
from .ingress import IngressPorts
from .pairing import Pairing, mirrored, pair, pair_with_first_release, read_manifest
from .routes import Route
from .session import LocalSide, Notices, TunnelSession
from .stdio import PipeEgress

MAX_WAITING, MAX_WAIT = 1024, 1.0
"""Datagrams that wait for a client's session, and for how many seconds. A server keeps none, so
that a viewer starts with what is live."""


class Tunnel:
    """Make it with `open_tunnel`."""

    def __init__(self, routes: Sequence[Route], serving: bool, pipe: PipeEgress | None) -> None:
        self._routes, self.serving = routes, serving
        self.ports, self.targets = IngressPorts(self.feed), dict[Route, SocketAddress]()
        self.notices, self.joined = Notices(), asyncio.Event()
        """The latter is set once any session has taken datagrams."""
        self._local = LocalSide(serving, self.ports, self.targets, pipe, self.notices)
        self._sessions: list[TunnelSession] = []
        self._waiting: deque[tuple[float, int, bytes]] = deque(maxlen=MAX_WAITING)
        self._while_down = 0

    async def run(self, session: Session) -> None:
        """Use this session until it raises SessionClosedError."""
        driver, (host, _) = driver_of(session), session.peer
        met = await driver.wait_for(lambda now: now.peer_greeting is not None or not now.hears)
        if met.from_a_probe:
            await driver.run_to_end()
        pairing = self._pair(met)
        for problem in pairing.problems:
            self.notices.about_peer(host, problem)
        if any(each.priority for each in pairing.channels.values()) and not met.heeds_priority:
            self.notices.priority_is_idle()
        part = TunnelSession(session, pairing, self._local)
        with (
            driver.counting(self.dropped, shared=True),
            driver.counting(part.dropped),
            closing(part),
            driver.reading(part.take),
        ):
            await driver.wait_for(lambda now: not (now.greeting_owed and now.hears))
            self._join(part)
            try:
                await driver.run_to_end()
            finally:
                self._sessions.remove(part)

    def aim(self, route: Route, target: SocketAddress) -> None:
        """Forward to this address from now on."""
        self.targets[route] = target
        for session in self._sessions:
            session.redirect(route)

    def dropped(self) -> Counter[str]:
        """What the sessions share. Any thread may ask."""
        dropped = self.ports.dropped()
        if pipe := self._local.pipe:
            dropped["pipe_full"] = pipe.dropped
        return dropped

    def takers(self, ingress: int) -> list[TunnelSession]:
        return [each for each in self._sessions if each.wants(ingress)]

    def feed(self, ingress: int, messages: list[bytes], age: float = 0) -> None:
        came_at = now = monotonic()
        for session in self._sessions:
            session.feed(ingress, messages, now - came_at, age)
            now = monotonic()
        if not (self._sessions or self.serving):
            self._while_down += len(messages)
            self._waiting += ((now - age, ingress, message) for message in messages)

    def _pair(self, snapshot: Snapshot) -> Pairing:
        if not snapshot.hears:
            return pair(self._routes, mirrored(self._routes), self.serving)
        if not (greeting := snapshot.peer_greeting):
            return pair_with_first_release(self._routes, self.serving)
        if (theirs := read_manifest(greeting)) is None:
            return Pairing(problems=["names its routes in a form unknown here; upgrade this end"])
        return pair(self._routes, theirs, self.serving)

    def _join(self, session: TunnelSession) -> None:
        fresh = [entry for entry in self._waiting if entry[0] > monotonic() - MAX_WAIT]
        session.driver.dropped["no_session"] += self._while_down - len(fresh)
        self._waiting.clear()
        self._while_down = 0
        for ingress, alike in groupby(fresh, lambda entry: entry[1]):
            session.feed(ingress, [message for _, _, message in alike])
        self._sessions.append(session)
        self.joined.set()
