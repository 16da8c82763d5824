"""Chooses among paths whose delays are too far apart for them to work together.

A *team* is the paths within reach of the fastest of them. The deadline counts from there, so a
slower team delivers late, but it delivers. The faster team is kept through a fade or an outage, and
given up if it is too narrow for good or next to useless now.
"""

from math import inf

from ..paths.group import steady_rate
from ..paths.path import NetworkPath

FADE = 30.0
"""Seconds within which a team must have been wide enough for all the messages."""

PATIENCE, USEFUL = 2.0, 1 / 4
"""Seconds within which it must have answered, and been wide enough for this share of them. Until
then the slower paths get only copies."""


class _Peak:
    """A path's highest rate in at least the last half of the window."""

    def __init__(self, window: float) -> None:
        self._half, self._turn_at, self._measured_at = window / 2, -inf, -inf
        self._older = self._newer = 0.0

    def observe(self, path: NetworkPath, now: float) -> float:
        rate, measured_at = steady_rate(path), path.model.capacity.measured_at
        if now >= self._turn_at:
            self._older, self._newer, self._turn_at = self._newer, 0, now + self._half
        if measured_at > self._measured_at:  # an estimate that has only aged sets no record
            self._newer, self._measured_at = max(self._newer, rate), measured_at
        return max(self._older, self._newer, rate)


class Teams:
    def __init__(self, reach: float, deadline: float) -> None:
        self._reach, self._patience = reach, max(PATIENCE, deadline)
        self._peaks: dict[NetworkPath, tuple[_Peak, _Peak]] = {}

    def choose(self, paths: list[NetworkPath], load: float, now: float) -> list[NetworkPath]:
        """`load` is the messages' bytes a second."""
        self._peaks = {
            path: self._peaks.get(path) or (_Peak(FADE), _Peak(PATIENCE))
            for path in paths
            if path.model.measured
            and not path.presence.gone
            and now < path.presence.silent_from + self._patience
        }
        rates = {
            path: [peak.observe(path, now) for peak in peaks] for path, peaks in self._peaks.items()
        }

        def merit(team: list[NetworkPath]) -> tuple[bool, bool]:
            at_best, lately = map(sum, zip(*map(rates.__getitem__, team), strict=True))
            return lately >= USEFUL * load, at_best >= load

        teams = (
            [path for path in rates if self._works_with(path, fastest)]
            for fastest in sorted(rates, key=by_precedence)
        )
        return max(teams, key=merit, default=[])  # the first among equals

    def _works_with(self, path: NetworkPath, fastest: NetworkPath) -> bool:
        lag = path.model.lowest - fastest.model.lowest
        return abs(lag) <= self._reach and (lag >= 0 or path.backup)


def by_precedence(path: NetworkPath) -> tuple[bool, float]:
    """Sorts the fastest first, and backups after all others."""
    return path.backup, path.model.lowest
