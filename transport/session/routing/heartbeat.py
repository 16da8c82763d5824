"""Probes a bonded path that carries nothing, so that its state is known when it is needed."""

from math import inf

from ..paths.base import MOURNING
from ..paths.ledger import Sent
from ..paths.path import PROBE_SIZE, NetworkPath

AT_REST = 1.0
"""Seconds between probes: on a backup, on a path that is long dead, and while nothing is sent."""

STANDING_BY, AWAITED = 1 / 2, 1 / 8
"""The same as shares of the deadline while messages flow: on a path that answers, and on one that
has lately fallen silent."""

SOONEST_STANDING_BY, SOONEST_AWAITED = 0.05, 0.02
"""Seconds that those two take at least."""

MOST_SHARE = 0.03
"""What probes may take of a narrow path's rate and, on one that answers, of a thin stream's."""

RATE_EVERY, RATE_SHARE = 1.0, 0.002
"""Seconds between the full-sized probes that measure an idle path's rate. Until the other paths
are short of room, they also take no more than this share of the messages' bytes."""

RATE_LOAD = 0.1
"""The most that those take of the path's own rate."""


class Heartbeat:
    def __init__(self, path: NetworkPath, deadline: float) -> None:
        self.wake_at = -inf
        self._path, self._rate_probed_at = path, -inf
        self._standing_by = max(STANDING_BY * deadline, SOONEST_STANDING_BY)
        self._awaited = max(AWAITED * deadline, SOONEST_AWAITED)

    def poll(self, load: float, wanted: bool, now: float) -> list[Sent]:
        """Returns the probes that it sent.

        `load` is the messages' bytes a second, and `wanted` says that they are short of room.
        """
        path, probes = self._path, []
        if path.presence.gone:
            self.wake_at = inf
            return []
        silence = now - path.presence.silent_from
        pause = min(self._pause(0 if path.backup and not wanted else load, silence), AT_REST)
        if now >= path.sent_at + pause:
            probes.append(path.probe(now))
            if silence < 0 and self._needs_rate(load, wanted, now):
                self._rate_probed_at = now
                probes.append(path.probe(now, path.size.room))
        self.wake_at = path.sent_at + pause
        if silence < 0:
            self.wake_at = min(self.wake_at, path.presence.silent_from)
        return probes

    def _pause(self, load: float, silence: float) -> float:
        rate = self._path.steady_rate
        if silence < 0:
            pause, rate = self._standing_by, min(rate, load)
        elif load and silence < MOURNING:
            pause = self._awaited
        else:  # one lost probe must not leave the path in doubt for long
            pause = max(self._awaited, self._path.presence.answer_time, silence / 2)
        return max(pause, PROBE_SIZE / (MOST_SHARE * rate)) if rate else inf

    def _needs_rate(self, load: float, wanted: bool, now: float) -> bool:
        path = self._path
        age = now - max(path.model.capacity.measured_at, self._rate_probed_at)
        affordable = not path.backup and load > 0 and RATE_SHARE * load * age >= path.size.room
        fits = RATE_LOAD * path.steady_rate * age >= path.size.room
        return age >= RATE_EVERY and fits and (wanted or affordable)
