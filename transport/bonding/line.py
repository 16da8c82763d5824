"""A path that the user wants: where it may lead, and when to look for the server elsewhere.

A server that answers is never left, whatever its name says. A silent one is left only for another
address that has answered.
"""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple

from ..inputs.address import Path, SocketAddress
from ..session.errors import ConnectError
from ..session.stream import KEEP_ALIVE, RESET_SILENCE
from .joining import Joining
from .leg import Leg
from .race import Race

PAUSES = 0, 1, 2, 5, 10, 20
"""Seconds between a path's tries, by how many have failed. Handshakes are padded, and a data plan
may count those that are never answered."""

SUSPICIOUS, HOPELESS = RESET_SILENCE, 5 * KEEP_ALIVE
"""Seconds of silence after which the other addresses are tried: if the name has changed, and if it
has not. An idle session on a lossy link often misses a few keep-alives in a row."""

LAST_CHANCE = 1.25 * KEEP_ALIVE
"""Seconds that the silent address has left once another has answered. At the end of an outage
either may be heard first."""


class PathPlan(NamedTuple):
    name: str
    remote: SocketAddress
    backup: bool = False
    max_rate: float = inf
    advice: str = ""
    """What else to check if nothing answers on it."""


class Line:
    def __init__(self, plan: PathPlan, path: Path, dial_at: float) -> None:
        self.plan, self.path, self.dial_at = plan, path, dial_at
        self.race: Race | None = None
        self.leg: Leg | None = None
        """The one that has been answered."""
        self.joining: Joining | None = None
        self.failure: ConnectError | None = None
        """The last, until a leg succeeds."""
        self.tries = 0
        self.successor: SocketAddress | None = None
        """Another address, which has answered while the leg was silent."""
        self.only_leg: Leg | None = None
        """The leg, while it is a path to the server's only address. Nothing else is due then."""
        self._remotes, self._known, self._answered_at = [plan.remote], {plan.remote}, inf

    @property
    def heard_at(self) -> float | None:
        """None unless it is a path of the session."""
        return self.leg.strand.heard_at if self.leg and self.leg.strand else None

    @property
    def due_at(self) -> float:
        """When to start a race, or to leave for the successor."""
        if self.race:
            return inf
        if not self.leg:
            return self.dial_at
        if self.successor:
            return self._answered_at + LAST_CHANCE
        if self._remotes == [self.path.remote] or (heard_at := self.heard_at) is None:
            return inf
        unchanged = self._known == set(self._remotes)
        return max(self.dial_at, heard_at + (HOPELESS if unchanged else SUSPICIOUS))

    @property
    def wake_at(self) -> float:
        if self.race and (not self.leg or self.leg.strand):
            return min(self.race.wake_at, self.leg.wake_at if self.leg else inf)
        return min(self.due_at, self.leg.wake_at if self.leg else inf)

    def is_unanswered(self, now: float) -> bool:
        return (heard_at := self.heard_at) is None or now > heard_at + SUSPICIOUS

    def candidates(self) -> list[Path]:
        """For a race: all addresses but the one that the leg has, the successor first."""
        remotes = [each for each in self._remotes if not (self.leg and each == self.path.remote)]
        remotes.sort(key=lambda each: each != self.successor)
        return [self.path._replace(remote=each) for each in remotes]

    def readdress(self, remotes: Sequence[SocketAddress], now: float) -> None:
        """A new address is tried at once."""
        joining = self.leg and not self.leg.strand
        if set(remotes) - set(self._remotes) and (self.race or self.tries) and not joining:
            self.race, self.tries, self.dial_at = None, 0, now
        self._remotes = list(remotes)
        if self._remotes != [self.path.remote]:
            self.only_leg = None

    def take_answer(self, path: Path, now: float) -> None:
        """From an address that is not the leg's."""
        if self.leg and not self.leg.strand:
            return
        if not (self.race and (runner := self.race.take_out(path))):
            return
        if self.leg:
            self.race, self.successor, self._answered_at = None, runner.leg.path.remote, now
        else:
            self.joining, self.leg = runner
            self.path, self._known = self.leg.path, set(self._remotes)

    def settle(self) -> None:
        """The session's packets come by its leg, so there is nothing more to look for."""
        self.race = self.successor = None
        self.tries, self.dial_at = 0, -inf
        self.only_leg = self.leg if self._remotes == [self.path.remote] else None

    def pause(self, now: float) -> None:
        """After a race that was lost."""
        self.race, self.tries = None, self.tries + 1
        self.dial_at = now + PAUSES[min(self.tries, len(PAUSES) - 1)]
