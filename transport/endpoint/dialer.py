"""Dials one of a client's paths: where it may lead, and when to look for the server elsewhere.

Each try is a `Race`: a handshake with each of the server's addresses, until one answers. Only that
one is given incoming packets, so a server with several addresses completes only one handshake.

A server that answers is never left, whatever its name says. A silent one is left only for another
address that has answered.
"""

from collections.abc import Callable, Sequence
from math import inf
from typing import NamedTuple

from ..connection.connection import RESET_SILENCE
from ..connection.errors import ConnectError, NoAnswerError
from ..connection.parameters import KEEP_ALIVE
from .address import Peer, SocketAddress
from .endpoint import Batch, Carrier

PAUSES = 0, 1, 2, 5, 10, 20
"""Seconds between a path's tries, by how many have failed. Handshakes are padded, and a data plan
may count those that are never answered."""

SILENCE_IF_MOVED, LONGEST_SILENCE = RESET_SILENCE, 5 * KEEP_ALIVE
"""Seconds of silence after which the other addresses are tried: if the name has changed, and if it
has not. An idle session on a lossy link often misses a few keep-alives in a row."""

LAST_CHANCE = 1.25 * KEEP_ALIVE
"""Seconds that the silent address has left once another has answered. At the end of an outage
either may be heard first."""

STAGGER = 0.25
"""Seconds from one address to the next, as in Happy Eyeballs (RFC 8305)."""

SECOND_OPINION = 1.0
"""Seconds for which the last address may keep a refusal by another from being reported."""


class PathPlan(NamedTuple):
    name: str
    remote: SocketAddress
    backup: bool = False
    max_rate: float = inf
    advice: str = ""
    """What else to check if nothing answers on it."""


class Dialer:
    def __init__(self, plan: PathPlan, peer: Peer, dial_at: float) -> None:
        self.plan, self.peer, self.dial_at = plan, peer, dial_at
        self.race: Race | None = None
        self.carrier: Carrier | None = None
        """The one that has been answered."""
        self.failure: ConnectError | None = None
        """The last, until a carrier succeeds."""
        self.tries = 0
        self.successor: SocketAddress | None = None
        """Another address, which has answered while the carrier was silent."""
        self.settled: Carrier | None = None
        """The carrier, while it leads to the server's only address. Nothing else is due then."""
        self._remotes, self._known, self._answered_at = [plan.remote], {plan.remote}, inf

    @property
    def heard_at(self) -> float | None:
        """None unless it is a path of the session."""
        return self.carrier.path.silent_since if self.carrier and self.carrier.path else None

    @property
    def due_at(self) -> float:
        """When to start a race, or to leave for the successor."""
        if self.race:
            return inf
        if not self.carrier:
            return self.dial_at
        if self.successor:
            return self._answered_at + LAST_CHANCE
        if self._remotes == [self.peer.remote] or (heard_at := self.heard_at) is None:
            return inf
        unchanged = self._known == set(self._remotes)
        return max(self.dial_at, heard_at + (LONGEST_SILENCE if unchanged else SILENCE_IF_MOVED))

    @property
    def wake_at(self) -> float:
        if self.race and (not self.carrier or self.carrier.path):
            return min(self.race.wake_at, self.carrier.wake_at if self.carrier else inf)
        return min(self.due_at, self.carrier.wake_at if self.carrier else inf)

    def is_unanswered(self, now: float) -> bool:
        return (heard_at := self.heard_at) is None or now > heard_at + SILENCE_IF_MOVED

    def candidates(self) -> list[Peer]:
        """For a race: all addresses but the one that the carrier has, the successor first."""
        in_use = self.peer.remote if self.carrier else None
        remotes = [each for each in self._remotes if each != in_use]
        remotes.sort(key=lambda each: each != self.successor)
        return [self.peer._replace(remote=each) for each in remotes]

    def readdress(self, remotes: Sequence[SocketAddress], now: float) -> None:
        """A new address is tried at once."""
        joining = self.carrier and not self.carrier.path
        if set(remotes) - set(self._remotes) and (self.race or self.tries) and not joining:
            self.race, self.tries, self.dial_at = None, 0, now
        self._remotes = list(remotes)
        if self._remotes != [self.peer.remote]:
            self.settled = None

    def take_answer(self, peer: Peer, now: float) -> None:
        """From an address that is not the carrier's."""
        if self.carrier and not self.carrier.path:
            return
        if not (self.race and (answered := self.race.take_out(peer))):
            return
        if self.carrier:
            self.race, self.successor, self._answered_at = None, answered.peer.remote, now
        else:
            self.carrier, self.peer, self._known = answered, answered.peer, set(self._remotes)

    def settle(self) -> None:
        """The session's packets come by its carrier, so there is nothing more to look for."""
        self.race = self.successor = None
        self.tries, self.dial_at = 0, -inf
        self.settled = self.carrier if self._remotes == [self.peer.remote] else None

    def back_off(self, now: float) -> None:
        """After a race that was lost."""
        self.race, self.tries = None, self.tries + 1
        self.dial_at = now + PAUSES[min(self.tries, len(PAUSES) - 1)]


class Race:
    def __init__(
        self,
        dial: Callable[[Peer, float, float], Carrier],
        peers: Sequence[Peer],
        timeout: float,
        now: float,
    ) -> None:
        """`dial` is given a peer, the seconds that it may take, and the time."""
        self.failure: ConnectError | None = None
        """Set once no address is left to hope for."""
        self._dial, self._waiting, self._timeout = dial, list(peers), timeout
        self._stagger = min(STAGGER, timeout / len(peers))
        self._began_at = self._next_at = now
        self._running: list[Carrier] = []
        self._verdict: ConnectError | None = None
        self._verdict_at = inf

    @property
    def wake_at(self) -> float:
        running = (each.wake_at for each in self._running)
        return min(self._next_at if self._waiting else inf, self._verdict_at, *running)

    def poll(self, now: float) -> list[Batch]:
        left = self._timeout - (now - self._began_at)
        if self._waiting and now >= self._next_at and left > 0:
            self._running.append(self._dial(self._waiting.pop(0), left, now))
            self._next_at = now + self._stagger
        elif left <= 0:
            self._waiting.clear()
        batches = [batch for each in self._running for batch in each.poll(now)]
        if failed := next((each for each in self._running if each.failure), None):
            self.failure = self._verdict or self._silence_of_all(failed)
        elif now >= self._verdict_at or not (self._running or self._waiting):
            self.failure = self._verdict
        return batches

    def take_out(self, peer: Peer) -> Carrier | None:
        """The one that a packet from there answers. Poll no more, unless that `on_failure`."""
        for each in self._running:
            if each.peer.remote[:2] == peer.remote[:2]:
                self._running.remove(each)
                return each
        return None

    def on_failure(self, failure: ConnectError, now: float) -> None:
        """Of the one that was taken out. The others go on."""
        self._verdict, self._next_at = self._verdict or failure, now
        rest = len(self._waiting) * self._stagger + SECOND_OPINION
        self._verdict_at = now + (rest if self._running or self._waiting else 0)

    def close(self, now: float) -> list[Batch]:
        return [batch for each in self._running for batch in each.close(now)]

    def _silence_of_all(self, failed: Carrier) -> ConnectError | None:
        others = [str(each.peer.address) for each in self._running if each is not failed]
        if others and isinstance(failed.failure, NoAnswerError):
            return NoAnswerError(f"{failed.failure} (also tried: {', '.join(others)})")
        return failed.failure
