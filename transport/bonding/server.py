"""A server's sessions, and which connection belongs to which."""

from collections.abc import Callable
from math import inf
from secrets import token_bytes

from midaslink.fec import ConfigError

from ..inputs.address import Path
from ..inputs.paths import MAX_PATHS, MIN_RATE
from ..session.carrier import Batch
from ..session.errors import ConnectError
from ..session.handshake import MARK_SIZE, Offer, Refusal
from ..session.stream import KEEP_ALIVE, Stream
from ..session.terms.options import Options
from .leg import Hub, Leg

MAX_LEGS = 4 * MAX_PATHS
"""Of one session, with those that have yet to finish their handshake."""

Dismiss = Callable[[Leg, float], None]
"""Tells the listener to sort no more packets to a leg."""


class ServerBond:
    def __init__(self, path: Path, idle_timeout: float, dismiss: Dismiss) -> None:
        self.hub = Hub()
        self.legs: list[Leg] = []
        self.offer: Offer | None = None
        """The first, once it has been admitted."""
        self.failure: ConnectError | None = None
        self._path, self._idle_timeout, self._dismiss = path, idle_timeout, dismiss

    @property
    def stream(self) -> Stream | None:
        return self.hub.stream

    @property
    def path(self) -> Path:
        """That of the oldest leg that is a path."""
        return next((leg.path for leg in self.legs if leg.strand), self._path)

    @property
    def wake_at(self) -> float:
        stream = self.hub.stream
        wake_at = stream.wake_at if stream else inf
        if wake_at < inf or not (stream or self.failure):
            for leg in self.legs:
                if leg.wake_at < wake_at:
                    wake_at = leg.wake_at
        return wake_at

    def poll(self, now: float) -> list[Batch]:
        batches, hub, stream = [], self.hub, self.hub.stream
        if stream:
            stream.poll(now)
        if inspecting := now >= hub.inspect_at:
            hub.inspect_at = now + KEEP_ALIVE / 2
        for leg in self.legs[:]:
            batches += leg.poll(now)
            if leg.failure or (inspecting and self._is_forsaken(leg, now)):
                batches += self._drop(leg, now)
        if hub.is_over:
            batches += (batch for leg in self.legs for batch in leg.close(now))
        return batches

    def _is_forsaken(self, leg: Leg, now: float) -> bool:
        """A client that has given an address up does not say so, and it may be another's by now."""
        if not (self.stream and self.stream.bonded and (strand := leg.strand)):
            return False
        return strand.gone or (now > strand.heard_at + self._idle_timeout and len(self.legs) > 1)

    def _drop(self, leg: Leg, now: float) -> list[Batch]:
        self._path = self.path
        self.legs.remove(leg)
        self._dismiss(leg, now)
        if leg.strand:
            leg.strand.leave(now)
        if not self.legs and (stream := self.hub.stream):
            stream.lose(str(leg.failure), now)
        elif not self.legs:
            self.failure = leg.failure
        return leg.close(now)


class Sessions:
    def __init__(self, max_sessions: int, options: Options, dismiss: Dismiss) -> None:
        self.bond_of: dict[Leg, ServerBond] = {}
        self._max_sessions, self._options, self._unroute = max_sessions, options, dismiss
        self._admitted: set[ServerBond] = set()
        self._bonded: dict[bytes, ServerBond] = {}
        self._all: set[ServerBond] = set()

    def __len__(self) -> int:
        """With those that have yet to be admitted."""
        return len(self._all)

    def new(self, path: Path) -> ServerBond:
        """For a leg that has yet to be admitted."""
        return ServerBond(path, self._options.idle_timeout, self._dismiss)

    def admit(self, offer: Offer, own: ServerBond) -> ServerBond:
        """The session that the offer joins, or else its `own` as a new one. Raises Refusal."""
        if ticket := offer.ticket:
            if ticket.number >= MAX_PATHS:
                raise Refusal("terms", f"a session has at most {MAX_PATHS} paths")
            if ticket.max_rate < MIN_RATE:
                raise Refusal("terms", f"a rate cap must be at least {MIN_RATE:,} bit/s")
            if known := self._bonded.get(ticket.bond):
                return _joined(known, offer)
        if len(self._admitted) >= self._max_sessions:
            raise Refusal.of_limit(self._max_sessions)
        try:
            if not self._options.pool.admits(offer.terms.code):
                raise Refusal("busy", "it is at its limit of memory; try later")
        except ConfigError as error:
            raise Refusal("terms", str(error)) from None
        own.offer = offer
        self._admitted.add(own)
        if ticket:
            self._bonded[ticket.bond], own.hub.mark = own, token_bytes(MARK_SIZE)
        return own

    def place(self, leg: Leg, bond: ServerBond) -> None:
        """A bond that this leaves without legs is over."""
        if former := self.bond_of.get(leg):
            former.legs.remove(leg)
        self.bond_of[leg] = bond
        bond.legs.append(leg)
        self._all.add(bond)

    def forget(self, bond: ServerBond, now: float) -> None:
        for leg in bond.legs:
            self._dismiss(leg, now)
        self._admitted.discard(bond)
        self._all.discard(bond)
        if bond.offer and bond.offer.ticket:
            del self._bonded[bond.offer.ticket.bond]

    def _dismiss(self, leg: Leg, now: float) -> None:
        del self.bond_of[leg]
        self._unroute(leg, now)


def _joined(bond: ServerBond, offer: Offer) -> ServerBond:
    if not bond.offer or offer.terms != bond.offer.terms:
        raise Refusal("terms", "all paths of a session must state the same terms")
    if len(bond.legs) >= MAX_LEGS:
        raise Refusal("busy", "too many paths of this session are connecting; try later")
    return bond
