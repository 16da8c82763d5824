"""Probes a bonded path that carries nothing, so that its state is known when it is needed."""

from math import inf

from ..paths.base import MOURNING
from ..paths.ledger import Sent
from ..paths.path import NetworkPath

AT_REST = 1.0
"""Seconds between probes: on a backup, on a path that is long dead, and while nothing is sent."""

STANDING_BY, AWAITED = 1 / 2, 1 / 8
"""The same as shares of the deadline while messages flow: on a path that answers, and on one that
has lately fallen silent."""

SOONEST_STANDING_BY, SOONEST_AWAITED = 0.05, 0.02
"""Seconds that those two take at least."""

RATE_EVERY = 1.0
"""Seconds between full-sized probes on an idle path, while its rate might change a decision."""

MOST_SHARE, _PROBE_SIZE = 0.03, 45
"""Of a narrow path's rate, which probes of so many bytes may take."""


class Heartbeat:
    def __init__(self, path: NetworkPath, deadline: float) -> None:
        self.wake_at = -inf
        self._path, self._rate_probed_at = path, -inf
        self._standing_by = min(max(STANDING_BY * deadline, SOONEST_STANDING_BY), AT_REST)
        self._awaited = min(max(AWAITED * deadline, SOONEST_AWAITED), AT_REST)

    def poll(self, flowing: bool, wanted: bool, now: float) -> list[Sent]:
        """`wanted` says that the other paths are short of room. Returns the probes that it sent."""
        path, probes = self._path, []
        if path.presence.gone:
            self.wake_at = inf
            return []
        silence = now - path.presence.silent_from
        if not flowing or silence > MOURNING or (path.backup and not wanted):
            pause = AT_REST
        else:
            pause = self._awaited if silence >= 0 else self._standing_by
            rate = min(path.model.capacity.steady_rate, path.allowance.rate)
            pause = min(max(pause, _PROBE_SIZE / (MOST_SHARE * rate)), AT_REST)
        if now >= path.sent_at + pause:
            probes.append(path.probe(now))
            measured_at = max(path.carried_at, self._rate_probed_at)
            if wanted and silence < 0 and now >= measured_at + RATE_EVERY:
                self._rate_probed_at = now
                probes.append(path.probe(now, path.size.room))
        self.wake_at = path.sent_at + pause
        if flowing and silence < 0:
            self.wake_at = min(self.wake_at, path.presence.silent_from)
        return probes
