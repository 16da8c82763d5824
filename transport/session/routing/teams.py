"""Chooses among paths whose delays are too far apart for them to work together.

A *team* is the paths within reach of the fastest of them. The deadline counts from there, so a
slower team delivers late, but it delivers. The faster team is kept through a fade or an outage, and
given up if it is too narrow for good or next to useless now.
"""

from math import inf

from ..paths.path import NetworkPath

FADE = 30.0
"""Seconds within which a team must have been wide enough for all the messages."""

PATIENCE, USEFUL = 2.0, 1 / 4
"""Seconds within which it must have answered, and been wide enough for this share of them. Until
then the slower paths get only copies."""

PROOF = 1.5
"""Seconds for which a team must be wide enough without a break, since single measurements err."""


class _Record:
    """Whether a team is wide enough for some rate, or has been within its memory."""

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


class Teams:
    def __init__(self, reach: float, deadline: float) -> None:
        self._reach, self._patience = reach, max(PATIENCE, deadline)
        self._records: dict[NetworkPath, tuple[_Record, _Record]] = {}  # by the fastest path

    def choose(self, paths: list[NetworkPath], load: float, now: float) -> list[NetworkPath]:
        """`load` is the messages' bytes a second."""
        self._records = {
            path: self._records.get(path) or (_Record(PATIENCE), _Record(FADE)) for path in paths
        }
        present = [path for path in paths if self._is_present(path, now)]
        best: list[NetworkPath] = []
        best_merit = -1
        for fastest in sorted(present, key=by_precedence):
            team = [path for path in present if self._works_with(path, fastest)]
            rate, (useful, wide) = sum(each.steady_rate for each in team), self._records[fastest]
            merit = useful.observe(rate, USEFUL * load, now) + wide.observe(rate, load, now)
            if merit > best_merit:
                best, best_merit = team, merit
        return best

    def _is_present(self, path: NetworkPath, now: float) -> bool:
        answered = now < path.presence.silent_from + self._patience
        return path.model.measured and answered and not path.presence.gone

    def _works_with(self, path: NetworkPath, fastest: NetworkPath) -> bool:
        lag = path.model.lowest - fastest.model.lowest
        return abs(lag) <= self._reach and (lag >= 0 or path.backup)


def by_precedence(path: NetworkPath) -> tuple[bool, float]:
    """Sorts the fastest first, and backups after all others."""
    return path.backup, path.model.lowest
