"""A server's endpoints, and which carrier belongs to which."""

from collections.abc import Callable
from math import inf
from secrets import token_bytes

from midaslink.fec import ConfigError

from ..connection.parameters import KEEP_ALIVE, MAX_PATHS, MIN_RATE, JoinToken, Options
from ..connection.path.path import Path
from .address import Peer
from .endpoint import Batch, Carrier, Endpoint
from .handshake import MARK_SIZE, Offer, Refusal, Welcome

MAX_CARRIERS = 4 * MAX_PATHS
"""Of one session, with those that have yet to finish their handshake."""

Unroute = Callable[[Carrier, float], None]
"""Tells the listener to sort no more packets to a carrier."""


class ServerEndpoint(Endpoint):
    def __init__(self, peer: Peer, idle_timeout: float, dismiss: Unroute) -> None:
        super().__init__()
        self.carriers: list[Carrier] = []
        self.offer: Offer | None = None
        """The first, once it has been admitted."""
        self._peer, self._idle_timeout, self._dismiss = peer, idle_timeout, dismiss
        self._inspect_at = -inf  # for paths that have been replaced, or have fallen silent

    @property
    def peer(self) -> Peer:
        """That of the oldest path."""
        return next((each.peer for each in self.carriers if each.path), self._peer)

    @property
    def wake_at(self) -> float:
        wake_at = self.connection.next_timeout() if self.connection else inf
        if wake_at < inf or not (self.connection or self.failure):
            for carrier in self.carriers:
                if carrier.wake_at < wake_at:
                    wake_at = carrier.wake_at
        return wake_at

    def poll(self, now: float) -> list[Batch]:
        batches, connection = [], self.connection
        if connection:
            connection.handle_timeout(now)
        if inspecting := now >= self._inspect_at:
            self._inspect_at = now + KEEP_ALIVE / 2  # so that every report's wake-up finds it due
        for carrier in self.carriers[:]:
            batches += carrier.poll(now)
            if carrier.failure or (inspecting and self._is_abandoned(carrier.path, now)):
                batches += self._drop(carrier, now)
        if connection and connection.outcome and connection.next_timeout() == inf:
            batches += (batch for carrier in self.carriers for batch in carrier.close(now))
        return batches

    def join(
        self, welcome: Welcome, token: JoinToken | None, options: Options, room: int, now: float
    ) -> Path:
        self._inspect_at = -inf
        return super().join(welcome, token, options, room, now)

    def _is_abandoned(self, path: Path | None, now: float) -> bool:
        """A client that has given an address up does not say so, and it may be another's by now."""
        if not (self.connection and self.connection.bonded and path):
            return False
        silent = now > path.silent_since + self._idle_timeout
        return path.liveness.gone or (silent and len(self.carriers) > 1)

    def _drop(self, carrier: Carrier, now: float) -> list[Batch]:
        self._peer, connection = self.peer, self.connection
        self.carriers.remove(carrier)
        self._dismiss(carrier, now)
        if connection and carrier.path:
            connection.remove_path(carrier.path, now)
        if connection and not self.carriers:
            connection.abort(str(carrier.failure), now)
        elif not self.carriers:
            self.failure = carrier.failure
        return carrier.close(now)


class Sessions:
    def __init__(self, max_sessions: int, options: Options, dismiss: Unroute) -> None:
        self.endpoint_of: dict[Carrier, ServerEndpoint] = {}
        self._max_sessions, self._options, self._unroute = max_sessions, options, dismiss
        self._admitted: set[ServerEndpoint] = set()
        self._bonded: dict[bytes, ServerEndpoint] = {}
        self._all: set[ServerEndpoint] = set()

    def __len__(self) -> int:
        """With those that have yet to be admitted."""
        return len(self._all)

    def new(self, peer: Peer) -> ServerEndpoint:
        """For a carrier that has yet to be admitted."""
        return ServerEndpoint(peer, self._options.idle_timeout, self._dismiss)

    def admit(self, offer: Offer, own: ServerEndpoint) -> ServerEndpoint:
        """The session that the offer joins, or else its `own` as a new one. Raises Refusal."""
        if token := offer.token:
            if token.number >= MAX_PATHS:
                raise Refusal("terms", f"a session has at most {MAX_PATHS} paths")
            if token.max_rate < MIN_RATE:
                raise Refusal("terms", f"a rate cap must be at least {MIN_RATE:,} bit/s")
            if known := self._bonded.get(token.bond):
                return _joined(known, offer)
        if len(self._admitted) >= self._max_sessions:
            raise Refusal.of_limit(self._max_sessions)
        try:
            if not self._options.pool.admits(offer.params.code):
                raise Refusal("busy", "it is at its limit of memory; try later")
        except ConfigError as error:
            raise Refusal("terms", str(error)) from None
        own.offer = offer
        self._admitted.add(own)
        if token:
            self._bonded[token.bond], own.mark = own, token_bytes(MARK_SIZE)
        return own

    def place(self, carrier: Carrier, endpoint: ServerEndpoint) -> None:
        """An endpoint that this leaves without carriers is over."""
        if former := self.endpoint_of.get(carrier):
            former.carriers.remove(carrier)
        self.endpoint_of[carrier] = endpoint
        endpoint.carriers.append(carrier)
        self._all.add(endpoint)

    def forget(self, endpoint: Endpoint, now: float) -> None:
        assert isinstance(endpoint, ServerEndpoint)
        for carrier in endpoint.carriers:
            self._dismiss(carrier, now)
        endpoint.carriers = [each for each in endpoint.carriers if each.path]  # the others cycle
        self._admitted.discard(endpoint)
        self._all.discard(endpoint)
        if endpoint.offer and endpoint.offer.token:
            del self._bonded[endpoint.offer.token.bond]

    def _dismiss(self, carrier: Carrier, now: float) -> None:
        del self.endpoint_of[carrier]
        self._unroute(carrier, now)


def _joined(endpoint: ServerEndpoint, offer: Offer) -> ServerEndpoint:
    if not endpoint.offer or offer.params != endpoint.offer.params:
        raise Refusal("terms", "all paths of a session must state the same parameters")
    if len(endpoint.carriers) >= MAX_CARRIERS:
        raise Refusal("busy", "too many paths of this session are connecting; try later")
    return endpoint
