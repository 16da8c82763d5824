"""When to send an empty packet, for what its fate will tell.

- After the last message before a pause: only a later packet shows that it was lost.
- While fates are overdue: to learn at once when the path is back, or that only large packets fail.
- In front of a message: the two then measure the rate (see paths/capacity.py).
"""

from math import inf

from ..paths.path import PROBE_SIZE, NetworkPath

A_DEADLINE = 12
"""Probes while a fate is awaited. The pause between them is the time that a resend loses."""

BACK_OFF = 4
"""In a long silence the pause is this part of it, up to a second, or to this part of the deadline
while messages wait."""

PATIENCE = 0.4
"""Seconds that fates may be overdue while nothing waits for them. Most outages are shorter."""

GAP_MARGIN = 1.25
"""The source has paused when so many of its usual gaps have passed."""

LEAD_EVERY, LEAD_BYTES = 1.0, 4500
"""Seconds between measurements of the rate. Behind a queue they follow as fast as they are
answered, but at least so many bytes apart, which costs under 1%."""

MOST_SHARE = 0.03
"""Of a narrow path's rate, which the other probes may take."""

_LEAD_SOONEST = 0.025  # the interval between acknowledgements


class Probing:
    def __init__(self, path: NetworkPath, deadline: float) -> None:
        self._path, self._deadline, self._pause = path, deadline, deadline / A_DEADLINE
        self._tail_at, self._tail_until, self._again_at = inf, -inf, -inf
        self._probed_at = -inf
        self._impatient_from = inf  # from then on an overdue fate is reason for a probe at once
        self._led_at, self._led_after = -inf, -LEAD_BYTES

    def wake_at(self, holding: bool) -> float:
        path, model = self._path, self._path.model
        if not path.awaiting or path.presence.gone:
            return inf
        overdue_at = model.overdue_at
        patient = max(overdue_at + (0 if holding else PATIENCE), self._again_at)
        due = min(self._tail_at, patient, max(overdue_at, self._impatient_from))
        return max(due, self._probed_at + PROBE_SIZE / (MOST_SHARE * model.capacity.steady_rate))

    def watch_tail(self, usual_gap: float, slack: float, now: float) -> None:
        """Messages have left, and their loss is worth knowing for `slack` seconds."""
        self._tail_at, self._tail_until, self._impatient_from = inf, now + slack, inf
        if slack <= 0:
            return
        wait = max(GAP_MARGIN * usual_gap, slack / 3)
        self._tail_at = now + (wait if wait < slack else slack / 3)
        if usual_gap > self._pause:
            self._impatient_from = now + self._pause

    def probed(self, holding: bool, now: float) -> None:
        self._probed_at, self._impatient_from = now, inf
        silence = now - self._path.model.overdue_at
        longest = self._deadline / BACK_OFF if holding else 1
        self._again_at = now + max(min(silence / BACK_OFF, longest), self._pause)
        self._tail_at = now + self._pause if now + self._pause < self._tail_until else inf

    def leads(self, always: bool, now: float) -> bool:
        """Whether a probe should go in front of the packets that leave now."""
        model, total = self._path.model, self._path.ledger.total
        if now > self._path.sound_at and not model.queue(now):
            return True
        if now < self._lead_at(always):
            return False
        if due := model.measured and total >= self._led_after + LEAD_BYTES:
            self._led_at, self._led_after = now, total
        return due

    def _lead_at(self, always: bool) -> float:
        model = self._path.model
        pause = _LEAD_SOONEST if model.delay > model.target / 4 else LEAD_EVERY if always else inf
        return max(self._led_at, model.capacity.measured_at) + pause if pause < inf else inf
