"""Gives each miss its cause, from what happened to the packets around it.

The arrivals show outages, stalls and loss. What they cannot show, the peer tells in its reports:
that the link was full, or that it was held up itself. So a miss waits for the next report.

All times are *origins*: when something would have arrived over the lowest delay.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from math import inf

from ..path.ack_tracker import Gap
from ..statistics.causes import Cause, Interval, Intervals, Misses

BEYOND_REPAIR = 0.8
"""From this share of the deadline on, a silence is an outage or a stall. No code covers more."""

FEWEST_IN_OUTAGE = 5
"""Packets. In a thin stream fewer are lost in a row by chance, however long that takes."""

PATIENCE = 5.0
"""Seconds for which a miss waits for evidence, as from a bonded path that has yet to come back."""

_KEPT = 128  # intervals of each kind


class Attribution:
    def __init__(self, deadline: float, misses: Misses) -> None:
        self._deadline, self._long, self._misses = deadline, BEYOND_REPAIR * deadline, misses
        intervals = partial(Intervals, deadline, _KEPT)
        self._outages, self._path_outages = intervals(), intervals()  # of all paths, and of one
        self._stalls = intervals()  # while nothing came
        self._delays = intervals()  # other lateness
        self._pauses, self._losses = intervals(), intervals()
        self._told: Mapping[Cause, Sequence[Interval]] = {}
        self._newest = self._heard_at = -inf  # the latest origin and arrival, on any path

    def arrived(self, origin: float, gap: Gap | None, carries: bool, now: float) -> None:
        """Call this for each run. It `carries` if it is of the code."""
        if gap:
            self._lost_before(origin, gap)
        if now - origin > self._long:
            if now - max(origin, self._heard_at) > self._long:
                self._stalls.add(origin, now + self._deadline, now - origin)
            elif carries:
                self._delays.add(origin, origin, now - origin)
        self._heard_at = now
        if origin > self._newest:
            self._newest = origin

    def paused(self, pause: Interval) -> None:
        """This machine read nothing for so long."""
        self._pauses.add(*pause)

    def hear(self, told: Mapping[Cause, Sequence[Interval]], origin: float) -> None:
        """Take the intervals of the peer's report, and explain the misses well before it."""
        self._told = told
        self._explain(origin - self._deadline, origin - 2 * self._deadline - PATIENCE)

    def conclude(self) -> None:
        """No more evidence will come."""
        self._explain(inf, inf)

    def _lost_before(self, origin: float, gap: Gap) -> None:
        packets = len(gap.numbers)
        seconds = packets * gap.spacing
        since = origin - seconds - gap.spacing
        if packets < FEWEST_IN_OUTAGE or seconds < self._long:
            self._losses.add(since, origin, min(seconds, self._long))
            return
        self._misses.outage_packets += packets
        if (dark := min(origin - self._newest, seconds)) >= self._long:
            self._outages.add(origin - dark - gap.spacing, origin + self._deadline, dark)
        else:  # other paths were up, so what counts is the time that it took to turn to them
            self._path_outages.add(since, origin, self._deadline)

    def _explain(self, before: float, give_up_before: float) -> None:
        waiting = self._misses.open
        for _ in range(len(waiting)):
            origin, count = miss = waiting.popleft()
            cause, figure = self._cause_at(origin) if origin < before else (Cause.UNKNOWN, 0)
            if cause or origin < give_up_before:
                self._misses.explain(cause, count, figure)
            else:
                waiting.append(miss)

    def _cause_at(self, origin: float) -> tuple[Cause, float]:
        """The first that fits, since each makes the link look as if it had those after it."""
        # What harms a message may end shortly before it, or strike its repairs.
        since, until = origin - self._deadline / 2, origin + self._deadline
        suspects: tuple[tuple[Cause, Iterable[Interval]], ...] = (
            (Cause.SENDER, self._told.get(Cause.SENDER, ())),
            (Cause.RECEIVER, self._pauses.after(since)),
            (Cause.OUTAGE, self._outages.after(since)),
            (Cause.STALL, self._stalls.after(since)),
            (Cause.NARROW, self._told.get(Cause.NARROW, ())),
            (Cause.OUTAGE, self._path_outages.after(since)),
            (Cause.STALL, self._delays.after(since)),
            (Cause.LOSS, self._losses.after(since)),
        )
        for cause, intervals in suspects:
            if met := [
                each.figure for each in intervals if each.since < until and each.until > since
            ]:
                return cause, max(met)
        return Cause.UNKNOWN, 0
