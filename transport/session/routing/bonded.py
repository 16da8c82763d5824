"""The scheduler's questions, answered for several paths."""

from collections.abc import Callable
from math import inf

from ..paths.ledger import Sent
from ..paths.model import UNHINDERED, Outlook
from ..paths.path import NetworkPath
from ..wire.packets import MEDIA
from .across import Across
from .heartbeat import Heartbeat
from .rescue import Rescue
from .roster import Roster
from .route import Route, Routing

FLOWING = 1.0
"""Seconds after the last message for which more are expected."""

SHORT = 1 / 3
"""The paths in use are short of room when the best of them costs this share of the deadline."""

DOUBT = 1 / 50
"""The share of the deadline by which messages must be early. Where paths are full, each is just on
time, and a small error in the paths' delays would make them all late."""

TURN = 1 / 50
"""The share of the deadline for which a path takes packets, though another has become as good.
Taking turns packet by packet would gain as little, and multiply the work at both ends."""


class BondedRouting(Routing):
    def __init__(
        self, first: NetworkPath, paced: bool, deadline: float, load: Callable[[], float]
    ) -> None:
        """What is not `paced` has a fixed code, and is neither copied nor coded across.

        `load` gives the messages' bytes a second.
        """
        super().__init__(first, paced)
        self._deadline = deadline
        self._roster = Roster(self.paths, self.group, deadline)
        self._across = Across(self._roster, deadline)
        self._rescues: dict[NetworkPath, Rescue] = {}
        self._heartbeats: dict[NetworkPath, Heartbeat] = {}
        self._load, self._routed_at, self._short_at = load, -inf, -inf
        self._circumstances = -inf, True, False  # as of the last review
        self.add(first)

    def add(self, path: NetworkPath) -> None:
        """It takes the place of any other of its number."""
        if old := self.paths.get(path.number):
            self._rescues.pop(old, None)
            self._heartbeats.pop(old, None)
        self.paths[path.number] = path
        self._rescues[path] = Rescue(path, self._roster, self._deadline)
        self._heartbeats[path] = Heartbeat(path, self._deadline)
        self._roster.reviewed_at = -inf

    def is_free(self, now: float) -> bool:
        return False

    def route(self, waiting: int, now: float) -> Route:
        roster, self._routed_at = self._roster, now
        self._review_paths(now)
        paths = [path for path in self.group.paths if not path.blocked] or self.group.paths
        ranking = sorted([(roster.cost(path, now), path.number, path) for path in paths])
        best_cost, _, best = ranking[0]
        if best_cost > SHORT * self._deadline:
            self._short_at = now
        room_at = worth = inf  # of the better paths, which are full
        for place, (cost, _, path) in enumerate(ranking):
            if cost > worth:
                break
            outlook, rate = self._outlook(path, now), path.rate
            if not outlook.room:
                drained_at = now + outlook.queue - path.model.target
                room_at = min(room_at, max(drained_at, path.allowance.room_at))
                worth = min(worth, cost + waiting / rate)  # what the newest would cost there
                continue
            if ranking[place + 1 :] and rate < inf:
                until_even = ranking[place + 1][0] - cost
                outlook = _within(outlook, max(until_even, TURN * self._deadline) * rate)
            offset = roster.offset(path) + DOUBT * self._deadline
            if path is best:
                return Route(path, outlook, offset)
            return Route(path, outlook, offset, for_newest=True, room_at=room_at)
        return Route(best, self._outlook(best, now), roster.offset(best), room_at=room_at)

    def deal(
        self, kind: int, packets: list[bytes], now: float
    ) -> list[tuple[NetworkPath, list[bytes]]]:
        return self._across.deal(packets, now) if kind == MEDIA else []

    def sent(self, path: NetworkPath, entries: list[Sent]) -> None:
        if self._paced:
            self._rescues[path].watch(entries)

    def unrescued(self, path: NetworkPath, lost: list[Sent]) -> list[Sent]:
        return [sent for sent in map(self._rescues[path].uncopied, lost) if sent.bodies]

    def review(self, may_spend: Callable[[float], bool], now: float) -> list[Sent]:
        """A path is passed over until its time, unless it has news or the roster has changed."""
        made, roster = [], self._roster
        self._review_paths(now)
        load = self._load() if now < self._routed_at + FLOWING else 0
        short = now < self._short_at + FLOWING or not roster.answering
        changed = self._circumstances != (circumstances := (roster.reviewed_at, not load, short))
        self._circumstances = circumstances
        for path, rescue in self._rescues.items():
            if (
                changed
                or path.has_news
                or rescue.wake_at <= now
                or now >= path.presence.silent_from
            ):
                for target, copies in rescue.poll([*self.paths.values()], may_spend, now):
                    if roster.answering:  # else it is only a hope, and its copy would be no more
                        self._rescues[target].watch(copies)
                    made += copies
        times: list[float] = []
        for path, heartbeat in self._heartbeats.items():
            if changed or path.has_news or heartbeat.wake_at <= now:
                passed_over = roster.offset(path) < 0 and not path.backup  # for being narrow
                made += heartbeat.poll(load, load > 0 and (short or passed_over), now)
                path.has_news = False
            times += heartbeat.wake_at, self._rescues[path].wake_at
        self.wake_at = min(times)
        return made

    def paths_for_report(self, urgent: bool, now: float) -> list[NetworkPath]:
        self._review_paths(now)
        if urgent or not self._roster.answering:
            return list(self.paths.values())
        return [self.group.lead]

    def _review_paths(self, now: float) -> None:
        roster, load = self._roster, self._load()
        if roster.review(load, bool(self.spread), now) and self._paced:
            lead = self.group.lead
            self.spread = self._across.review(list(self.paths.values()), lead, load, now)
            self.has_standby = bool(self.spread) or roster.can_be_rescued(lead)
            self.lag = max(roster.offset(lead), 0)

    def _outlook(self, path: NetworkPath, now: float) -> Outlook:
        outlook = path.model.outlook(now) if self._paced else UNHINDERED
        return _within(outlook, path.allowance.room(now))


def _within(outlook: Outlook, room: float) -> Outlook:
    if room >= outlook.room:
        return outlook
    return Outlook(outlook.queue, outlook.rate, room, outlook.surprise)
