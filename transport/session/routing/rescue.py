"""Copies packets whose fate is in doubt to another path, while that can still be on time.

A packet is in doubt when its path has fallen silent, or when it is still unanswered at the last
moment for another path. While no path answers, it waits for that moment and then goes on all the
silent ones, in case one has returned.
"""

from collections import deque
from collections.abc import Callable
from math import inf

from midaslink.fec.elastic.records import REPAIRS_FROM

from ..paths.base import MOURNING
from ..paths.ledger import Sent
from ..paths.path import NetworkPath
from ..wire.packets import PROBE, RESENT
from .roster import Roster

MARGIN = 1 / 10
"""The share of the deadline by which the last moment is early, besides the other path's jitter."""


def messages_in(sent: Sent) -> list[bytes]:
    """Its packets that are worth sending again: neither repairs nor probes."""
    if sent.whole:
        return [sent.whole] * (sent.whole < REPAIRS_FROM)
    return [] if sent.kind == PROBE else [body for body in sent.bodies if body < REPAIRS_FROM]


class Rescue:
    """For the packets of one path."""

    def __init__(self, path: NetworkPath, roster: Roster, deadline: float) -> None:
        self.wake_at = inf
        self._path, self._roster, self._deadline = path, roster, deadline
        self._watched: deque[Sent] = deque()
        self._copied: deque[range] = deque()  # the numbers of packets whose fate is still open

    def watch(self, entries: list[Sent]) -> None:
        self._watched += entries

    def has_copied(self, sent: Sent) -> bool:
        """Ask in the order of the numbers."""
        copied = self._copied
        while copied and copied[0].stop <= sent.first:
            copied.popleft()
        return bool(copied) and sent.first in copied[0]

    def poll(
        self, others: list[NetworkPath], may_spend: Callable[[float], bool], now: float
    ) -> list[tuple[NetworkPath, list[Sent]]]:
        """Returns the copies that it has sent."""
        watched, copies, last_whole = self._watched, [], None
        first_open = self._path.ledger.unsettled.start
        while self._copied and self._copied[0].stop <= first_open:
            self._copied.popleft()
        self.wake_at = inf
        while watched:
            sent = watched[0]
            end = sent.first + len(sent.bodies)
            if end > first_open and now < sent.born + self._deadline:
                due, targets = self._plan(sent, others, now)
                if due > now:
                    self.wake_at = due
                    break
                open_part = sent._replace(bodies=sent.bodies[max(first_open - sent.first, 0) :])
                bodies = messages_in(open_part) if sent.whole is not last_whole else []
                last_whole = sent.whole or None
                made = self._copy(bodies, sent.born, targets, now) if may_spend(now) else []
                if made and self._roster.answering:
                    self._copied.append(range(sent.first, end))
                copies += made
            watched.popleft()
        return copies

    def _plan(
        self, sent: Sent, others: list[NetworkPath], now: float
    ) -> tuple[float, list[NetworkPath]]:
        """When to copy it, and the paths that come into question."""
        presence, roster = self._path.presence, self._roster
        silent_from, unanswered_from = presence.silent_from, sent.at + presence.answer_time
        if now < (doubted_from := min(silent_from, unanswered_from)):
            return doubted_from, []
        expires = sent.born + (1 - MARGIN) * self._deadline
        if targets := [path for path in roster.answering if path is not self._path]:
            best = min(targets, key=lambda path: roster.cost(path, now))
            moving_all = self._path.ledger.size / best.model.capacity.rate
            last_moment = expires - roster.wait(best, now) - best.model.jitter - moving_all
            # One lost acknowledgement is no reason, if there is time to wait for the next.
            return min(last_moment, silent_from + presence.interval), targets
        if now < silent_from:
            return min(silent_from, sent.born + self._deadline), []
        targets = [path for path in others if _may_have_returned(path, now)]
        lags = [lag for path in targets if (lag := roster.offset(path)) < self._deadline]
        return expires - max(lags, default=0), targets

    def _copy(
        self, bodies: list[bytes], born: float, targets: list[NetworkPath], now: float
    ) -> list[tuple[NetworkPath, list[Sent]]]:
        roster = self._roster
        copies: list[tuple[NetworkPath, list[Sent]]] = []
        for body in bodies:
            able = [path for path in targets if path.allowance.room(now) and not path.blocked]
            if roster.answering:
                left = born + self._deadline - now
                able = [path for path in able if roster.wait(path, now) < left]
                able = sorted(able, key=lambda path: roster.cost(path, now))[:1]
            copies += ((path, path.send(RESENT, [body], born, now)) for path in able)
        return copies


def _may_have_returned(path: NetworkPath, now: float) -> bool:
    recent = now < path.presence.answered_at + MOURNING and not path.presence.gone
    return recent and not path.model.holds_packets(now)
