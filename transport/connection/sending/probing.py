"""When to send a probe, mostly an empty packet, for what its acknowledgement will tell.

On any path, `Probing` sends one:
- after the last message before a pause, since only a later packet shows a tail loss;
- while acknowledgements are overdue, to learn at once when the path is back, or that only large
  packets fail;
- in front of a message, since the two are then a packet pair, and measure the rate.

On a bonded path that carries nothing, `Heartbeat` keeps its state known for when it is needed.
"""

from math import inf

from ..path.delay import HOLD_DOWN
from ..path.path import PROBE_SIZE, SHORT_QUEUE, Path
from ..path.sent_packets import Sent

PROBES_A_DEADLINE = 12
"""While an acknowledgement is awaited. The pause between them is what a retransmission loses."""

BACK_OFF = 4
"""In a long silence the pause is this part of it, up to a second, or to this part of the deadline
while messages wait."""

PATIENCE = 0.4
"""Seconds that an acknowledgement may be overdue while nothing waits. Most outages are shorter."""

GAP_MARGIN = 1.25
"""The source has paused when so many of its usual gaps have passed, which allows for its jitter."""

PAIR_EVERY, PAIR_BYTES = 1.0, 4500
"""Seconds between measurements of the rate. Behind a queue they follow as fast as they are
answered, but at least so many bytes apart, which costs under 1%."""

TAIL_WAIT = 1 / 3
"""The share of the time for a retransmission that passes before the first probe after a message.
A next message often makes it needless, and if it is lost there is time for another."""

MOST_SHARE = 0.03
"""What probes may take of a narrow path's rate, and a heartbeat of a thin stream's."""

AT_REST = 1.0
"""Seconds between probes: on a backup, on a path that is long dead, and while nothing is sent."""

STANDING_BY, AWAITED = 1 / 2, 1 / 8
"""Shares of the deadline between probes while messages flow: on a path that answers, whose death
then shows within a deadline, and on one that has lately fallen silent and is wanted back."""

SOONEST_STANDING_BY, SOONEST_AWAITED = 0.05, 0.02
"""Seconds that those two take at least, so that a short deadline floods no idle path."""

RATE_EVERY, RATE_SHARE = 1.0, 0.002
"""Seconds between the full-sized probes that measure an idle path's rate. Until the other paths
are short of room, they also take no more than this share of the messages' bytes."""

RATE_LOAD = 0.1
"""The most that those take of the path's own rate, so that they make no queue there."""

_PAIR_SOONEST = 0.025  # about the interval between acknowledgements


class Probing:
    def __init__(self, path: Path, deadline: float) -> None:
        self._path, self._deadline, self._pause = path, deadline, deadline / PROBES_A_DEADLINE
        self._tail_at, self._tail_until, self._again_at = inf, -inf, -inf
        self._probed_at = -inf
        self._impatient_from = inf  # from then on what is overdue draws a probe at once
        self._paired_at, self._paired_after = -inf, -PAIR_BYTES

    def wake_at(self, path_full: bool) -> float:
        path, congestion = self._path, self._path.congestion
        if not path.awaiting or path.liveness.gone:
            return inf
        overdue_at = congestion.overdue_at
        patient = max(overdue_at + (0 if path_full else PATIENCE), self._again_at)
        due = min(self._tail_at, patient, max(overdue_at, self._impatient_from))
        return max(due, self._probed_at + PROBE_SIZE / (MOST_SHARE * congestion.steady_rate))

    def arm_tail_probe(self, usual_gap: float, slack: float, now: float) -> None:
        """Messages have left, and their loss is worth knowing for `slack` seconds."""
        self._tail_at, self._tail_until, self._impatient_from = inf, now + slack, inf
        if slack <= 0:
            return
        wait = max(GAP_MARGIN * usual_gap, TAIL_WAIT * slack)
        self._tail_at = now + (wait if wait < slack else TAIL_WAIT * slack)
        if usual_gap > self._pause:
            self._impatient_from = now + self._pause

    def probed(self, path_full: bool, now: float) -> None:
        self._probed_at, self._impatient_from = now, inf
        silence = now - self._path.congestion.overdue_at
        longest = self._deadline / BACK_OFF if path_full else 1
        self._again_at = now + max(min(silence / BACK_OFF, longest), self._pause)
        self._tail_at = now + self._pause if now + self._pause < self._tail_until else inf

    def wants_pair(self, always: bool, now: float) -> bool:
        """Whether a probe should go in front of the packets that leave now."""
        congestion, total = self._path.congestion, self._path.sent.total
        if now > self._path.drain_at and not congestion.queue(now):
            return True
        if now < self._pair_at(always):
            return False
        if due := congestion.measured and total >= self._paired_after + PAIR_BYTES:
            self._paired_at, self._paired_after = now, total
        return due

    def _pair_at(self, always: bool) -> float:
        congestion = self._path.congestion
        queued = congestion.delay > SHORT_QUEUE * congestion.target
        pause = _PAIR_SOONEST if queued else PAIR_EVERY if always else inf
        return max(self._paired_at, congestion.rate_measured_at) + pause if pause < inf else inf


class Heartbeat:
    def __init__(self, path: Path, deadline: float) -> None:
        self.wake_at = -inf
        self._path, self._rate_probed_at = path, -inf
        self._standing_by = max(STANDING_BY * deadline, SOONEST_STANDING_BY)
        self._awaited = max(AWAITED * deadline, SOONEST_AWAITED)

    def poll(self, load: float, wanted: bool, now: float) -> list[Sent]:
        """Returns the probes that it sent.

        `load` is the messages' bytes a second, and `wanted` says that they are short of room.
        """
        path, probes = self._path, []
        if path.liveness.gone:
            self.wake_at = inf
            return []
        silence = now - path.liveness.silent_from
        pause = min(self._pause(0 if path.backup and not wanted else load, silence), AT_REST)
        if now >= path.sent_at + pause:
            probes.append(path.probe(now))
            if silence < 0 and self._needs_rate(load, wanted, now):
                self._rate_probed_at = now
                probes.append(path.probe(now, path.mtu.room))
        self.wake_at = path.sent_at + pause
        if silence < 0:
            self.wake_at = min(self.wake_at, path.liveness.silent_from)
        return probes

    def _pause(self, load: float, silence: float) -> float:
        rate = self._path.steady_rate
        if silence < 0:
            pause, rate = self._standing_by, min(rate, load)
        elif load and silence < HOLD_DOWN:
            pause = self._awaited
        else:  # one lost probe must not leave the path in doubt for long
            pause = max(self._awaited, self._path.liveness.answer_time, silence / 2)
        return max(pause, PROBE_SIZE / (MOST_SHARE * rate)) if rate else inf

    def _needs_rate(self, load: float, wanted: bool, now: float) -> bool:
        path = self._path
        age = now - max(path.congestion.rate_measured_at, self._rate_probed_at)
        affordable = not path.backup and load > 0 and RATE_SHARE * load * age >= path.mtu.room
        fits = RATE_LOAD * path.steady_rate * age >= path.mtu.room
        return age >= RATE_EVERY and fits and (wanted or affordable)
