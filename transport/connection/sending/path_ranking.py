"""Which paths of a bonded session may carry messages now, and how each compares.

A path's *wait* is how long after the base delay a packet would arrive. Its *cost* is that wait,
moved some way towards the deadline if the path loses packets, fails often, or is a backup. Packets
take the cheapest path, so a bad one gets only what the good ones could hardly deliver.

Paths whose delays are too far apart cannot work together. A *group* is the paths within reach of
the fastest of them. The deadline counts from there, so a slower group delivers late, but it
delivers. The faster group is kept through a fade or an outage, and given up if it is too narrow for
good or next to useless now.
"""

from math import inf

from ..path.congestion import QUEUE_SHARE
from ..path.delay import HOLD_DOWN, REACH, base_delay
from ..path.liveness import FAILURE_MEMORY
from ..path.path import Path

MOST_RELUCTANCE = 0.6
"""The share of the way to the deadline by which the cost of a backup, or of the worst path, is
moved. The rest is left for using it before messages are late."""

WORST_RISK = 0.05
"""The chance of losing a packet from which a path counts as the worst: it then needs many
repairs."""

SHORTEST_WATCH = 10.0
"""Seconds over which failures are spread at least, so that an early one is not taken for a rule."""

MORE_LOSS, STAND_IN = 0.02, 1 / 2
"""Paths stand in for another only if they lose at most so much more, and together carry this share
of the messages. Else their copies would fail too often to replace its own repairs."""

COPY_MARGIN = 1 / 10
"""The share of the deadline that a copy leaves to what no forecast shows."""

REVIEW_EVERY = 0.05
"""Seconds, unless a path falls silent or returns. A review for each packet would cost too much."""

HYSTERESIS = 1 / 50
"""The share of the deadline by which another path must be cheaper than the primary. Else a stream
would hop between equal paths, and be reordered for nothing."""

FAILURE_COST = 0.2
"""The share of a deadline's messages that one failure is taken to cost, in spite of copies."""

FADE = 30.0
"""Seconds within which a group must have been wide enough for all the messages. Fades are
shorter."""

PATIENCE, USEFUL = 2.0, 1 / 4
"""Seconds within which it must have answered, and been wide enough for this share of them. Until
then the slower paths get only copies."""

PROOF = 1.5
"""Seconds for which a group must be wide enough without a break, since single measurements err."""

_PACKET = 1200  # bytes, whose time on the path counts towards its wait


class PathRanking:
    def __init__(self, paths: dict[int, Path], deadline: float) -> None:
        self.active = list(paths.values())
        self.primary = self.active[0]
        """As in `PathScheduler`."""
        self.answering: list[Path] = []
        """Those of the chosen group that are not silent."""
        self.reviewed_at = -inf
        self._paths, self._deadline = paths, deadline
        self._reach = REACH * deadline
        self._patience = max(PATIENCE, deadline)
        self._records: dict[Path, tuple[_Record, _Record]] = {}  # by each group's fastest path
        self._base, self._load = inf, 0.0
        self._penalty: dict[Path, float] = {}
        self._all_answering: list[Path] = []

    def offset(self, path: Path) -> float:
        return (
            path.congestion.lowest - self._base
            if path.congestion.measured and self._base < inf
            else 0
        )

    def wait(self, path: Path, now: float) -> float:
        congestion = path.congestion
        return self.offset(path) + congestion.wait(now) + _PACKET / congestion.rate

    def cost(self, path: Path, now: float) -> float:
        cost = self._cost_of(self.wait(path, now) + path.pacer.debt(now), path)
        must_drain = now > path.drain_at and path.congestion.queue(now)
        return cost + QUEUE_SHARE * self._deadline if must_drain else cost

    def alternates(self, path: Path) -> list[Path]:
        """The other paths that answer, and lose little more than this one."""
        most_loss = path.losses.scattered + MORE_LOSS
        others = (each for each in self.answering if each is not path)
        return [each for each in others if each.losses.surely_scattered <= most_loss]

    def has_standby(self, path: Path) -> bool:
        """Whether others could deliver in time what this path holds when its silence shows."""
        time_left = (1 - COPY_MARGIN) * self._deadline - path.liveness.answer_time
        near = [each for each in self.alternates(path) if self.offset(each) <= time_left]
        return bool(near) and sum(each.steady_rate for each in near) >= STAND_IN * self._load

    def review(self, load: float, coded_across: bool, now: float) -> bool:
        """Returns whether it has looked again. `load` is the messages' bytes a second."""
        paths = self._paths.values()
        answering = [p for p in paths if p.congestion.measured and now < p.liveness.silent_from]
        if answering == self._all_answering and now < self.reviewed_at + REVIEW_EVERY:
            return False
        self._all_answering, self.reviewed_at, self._load = answering, now, load
        self._penalty = {path: self._reluctance_of(path, now) for path in paths}
        group = self._choose_group(list(paths), load, now)
        self.answering = [path for path in group if path in answering]
        carrying = [
            path
            for path in group
            if path in answering or (not coded_across and self._goes_on_in_silence(path, now))
        ]
        self._choose_primary(carrying or [self._last_heard(group)], now)
        return True

    def _goes_on_in_silence(self, path: Path, now: float) -> bool:
        """A path that others cannot make up for has its own code, which needs it to go on."""
        return now < path.liveness.silent_from + self._deadline and not self.has_standby(path)

    def _last_heard(self, group: list[Path]) -> Path:
        """Only the way back may have failed, so messages still leave."""
        return max(
            group or self._paths.values(),
            key=lambda path: (not path.liveness.gone, path.liveness.answered_at, not path.backup),
        )

    def _choose_primary(self, carrying: list[Path], now: float) -> None:
        counting = (
            path.congestion.lowest
            for path in self._paths.values()
            if not path.backup and path.liveness.answered_at > now - HOLD_DOWN
        )
        fastest = min(carrying, key=_by_precedence)
        self._base = base_delay(fastest.congestion.lowest, counting, self._reach)
        self.active, self.primary = carrying, min(carrying, key=self._usual_cost)

    def _usual_cost(self, path: Path) -> float:
        return self._cost_of(self.offset(path) + _PACKET / path.steady_rate, path)

    def _cost_of(self, wait: float, path: Path) -> float:
        cost = wait + self._penalty.get(path, 0) * max(self._deadline - wait, 0)
        return cost - HYSTERESIS * self._deadline if path is self.primary else cost

    def _reluctance_of(self, path: Path, now: float) -> float:
        if path.backup:
            return MOST_RELUCTANCE
        history, liveness = path.losses, path.liveness
        history.conclude()
        watched = min(max(now - liveness.since, SHORTEST_WATCH), FAILURE_MEMORY)
        in_failures = len(liveness.failures) * FAILURE_COST * self._deadline / watched
        return MOST_RELUCTANCE * min((history.surely_scattered + in_failures) / WORST_RISK, 1)

    def _choose_group(self, paths: list[Path], load: float, now: float) -> list[Path]:
        self._records = {
            path: self._records.get(path) or (_Record(PATIENCE), _Record(FADE)) for path in paths
        }
        present = [path for path in paths if self._is_present(path, now)]
        best: list[Path] = []
        best_merit = -1
        for fastest in sorted(present, key=_by_precedence):
            group = [path for path in present if self._works_with(path, fastest)]
            rate, (useful, wide) = sum(each.steady_rate for each in group), self._records[fastest]
            merit = useful.observe(rate, USEFUL * load, now) + wide.observe(rate, load, now)
            if merit > best_merit:
                best, best_merit = group, merit
        return best

    def _is_present(self, path: Path, now: float) -> bool:
        answered = now < path.liveness.silent_from + self._patience
        return path.congestion.measured and answered and not path.liveness.gone

    def _works_with(self, path: Path, fastest: Path) -> bool:
        lag = path.congestion.lowest - fastest.congestion.lowest
        return abs(lag) <= self._reach and (lag >= 0 or path.backup)


class _Record:
    """Whether a group is wide enough for some rate, or has been within its memory."""

    def __init__(self, memory: float) -> None:
        self._memory = memory
        self._short_at = self._idle_at = self._proven_at = -inf

    def observe(self, rate: float, needed: float, now: float) -> bool:
        if rate < needed:
            self._short_at = now
        elif not needed or self._idle_at == -inf:
            self._idle_at = now
        elif now > max(self._short_at, self._idle_at) + PROOF:
            self._proven_at = now
        return now > self._short_at + PROOF or now < self._proven_at + self._memory


def _by_precedence(path: Path) -> tuple[bool, float]:
    """Sorts the fastest first, and backups after all others."""
    return path.backup, path.congestion.lowest
