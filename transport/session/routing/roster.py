"""Which paths of a bonded session may carry messages now, and how each compares.

A path's *wait* is how long after the base delay a packet would arrive. Its *cost* is that wait,
moved some way towards the deadline if the path loses packets, fails often, or is a backup. Packets
take the cheapest path, so a bad one gets only what the good ones could hardly deliver.
"""

from math import inf

from ..paths.base import MOURNING, REACH, base_delay
from ..paths.group import Group
from ..paths.model import QUEUE_SHARE
from ..paths.path import NetworkPath
from ..paths.presence import MEMORY
from .teams import Teams, by_precedence

MOST_RELUCTANCE = 0.6
"""The share of the way to the deadline by which the cost of a backup, or of the worst path, is
moved. The rest is left for using it before messages are late."""

WORST_RISK = 0.05
"""The chance of losing a packet from which a path counts as the worst."""

SHORTEST_WATCH = 10.0
"""Seconds over which failures are spread at least, so that an early one is not taken for a rule."""

MORE_LOSS, STAND_IN = 0.02, 1 / 2
"""Paths stand in for another only if they lose at most so much more, and together carry this share
of the messages."""

MARGIN = 1 / 10
"""The share of the deadline that a copy leaves to what no forecast shows."""

REVIEW_EVERY = 0.05
"""Seconds, unless a path falls silent or returns."""

LOYALTY = 1 / 50
"""The share of the deadline by which another path must be cheaper than the lead. Else a stream
would hop between equal paths, and be reordered for nothing."""

UNRESCUED = 0.2
"""The share of a deadline's messages that one failure is taken to cost, in spite of copies."""

_PACKET = 1200  # bytes, whose time on the path counts towards its wait


class Roster:
    def __init__(self, paths: dict[int, NetworkPath], group: Group, deadline: float) -> None:
        self.answering: list[NetworkPath] = []
        """Those of the group that are not silent."""
        self.reviewed_at = -inf
        self._paths, self._group, self._deadline = paths, group, deadline
        self._reach = REACH * deadline
        self._teams = Teams(self._reach, deadline)
        self._base, self._load = inf, 0.0
        self._reluctance: dict[NetworkPath, float] = {}
        self._all_answering: list[NetworkPath] = []

    def offset(self, path: NetworkPath) -> float:
        return path.model.lowest - self._base if path.model.measured and self._base < inf else 0

    def wait(self, path: NetworkPath, now: float) -> float:
        model = path.model
        return self.offset(path) + model.wait(now) + _PACKET / model.capacity.rate

    def cost(self, path: NetworkPath, now: float) -> float:
        cost = self._cost_of(self.wait(path, now) + path.allowance.debt(now), path)
        must_drain = now > path.sound_at and path.model.queue(now)
        return cost + QUEUE_SHARE * self._deadline if must_drain else cost

    def stand_ins(self, path: NetworkPath) -> list[NetworkPath]:
        """The other paths that answer, and lose little more than this one."""
        most_loss = path.model.history.scattered + MORE_LOSS
        others = (each for each in self.answering if each is not path)
        return [each for each in others if each.model.history.surely_scattered <= most_loss]

    def can_be_rescued(self, path: NetworkPath) -> bool:
        """Whether others could deliver in time what this path holds when its silence shows."""
        time_left = (1 - MARGIN) * self._deadline - path.presence.answer_time
        near = [each for each in self.stand_ins(path) if self.offset(each) <= time_left]
        return bool(near) and sum(each.steady_rate for each in near) >= STAND_IN * self._load

    def review(self, load: float, coded_across: bool, now: float) -> bool:
        """Returns whether it has looked again. `load` is the messages' bytes a second."""
        paths = self._paths.values()
        answering = [p for p in paths if p.model.measured and now < p.presence.silent_from]
        if answering == self._all_answering and now < self.reviewed_at + REVIEW_EVERY:
            return False
        self._all_answering, self.reviewed_at, self._load = answering, now, load
        self._reluctance = {path: self._reluctance_of(path, now) for path in paths}
        team = self._teams.choose(list(paths), load, now)
        self.answering = [path for path in team if path in answering]
        carrying = [
            path
            for path in team
            if path in answering or (not coded_across and self._goes_on_in_silence(path, now))
        ]
        self._lead(carrying or [self._last_heard(team)], now)
        return True

    def _goes_on_in_silence(self, path: NetworkPath, now: float) -> bool:
        """A path that others cannot make up for has its own code, which needs it to go on."""
        return now < path.presence.silent_from + self._deadline and not self.can_be_rescued(path)

    def _last_heard(self, team: list[NetworkPath]) -> NetworkPath:
        """Only the way back may have failed, so messages still leave."""
        return max(
            team or self._paths.values(),
            key=lambda path: (not path.presence.gone, path.presence.answered_at, not path.backup),
        )

    def _lead(self, carrying: list[NetworkPath], now: float) -> None:
        counting = (
            path.model.lowest
            for path in self._paths.values()
            if not path.backup and path.presence.answered_at > now - MOURNING
        )
        fastest = min(carrying, key=by_precedence)
        self._base = base_delay(fastest.model.lowest, counting, self._reach)
        self._group.paths, self._group.lead = carrying, min(carrying, key=self._usual_cost)

    def _usual_cost(self, path: NetworkPath) -> float:
        return self._cost_of(self.offset(path) + _PACKET / path.steady_rate, path)

    def _cost_of(self, wait: float, path: NetworkPath) -> float:
        cost = wait + self._reluctance.get(path, 0) * max(self._deadline - wait, 0)
        return cost - LOYALTY * self._deadline if path is self._group.lead else cost

    def _reluctance_of(self, path: NetworkPath, now: float) -> float:
        if path.backup:
            return MOST_RELUCTANCE
        history, presence = path.model.history, path.presence
        history.conclude()
        watched = min(max(now - presence.since, SHORTEST_WATCH), MEMORY)
        in_failures = len(presence.failures) * UNRESCUED * self._deadline / watched
        return MOST_RELUCTANCE * min((history.surely_scattered + in_failures) / WORST_RISK, 1)
