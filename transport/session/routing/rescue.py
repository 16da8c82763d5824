"""Copies packets whose fate is in doubt to another path, while that can still be on time.

A packet is in doubt when its path has fallen silent, or has slowed down so much that it will be
late. While no path answers, it waits for its last moment and then goes on all the silent ones, in
case one has returned.
"""

from collections import deque
from collections.abc import Callable, Iterator
from itertools import chain
from math import inf
from typing import NamedTuple

from midaslink.fec.elastic.records import REPAIRS_FROM

from ..paths.base import MOURNING
from ..paths.ledger import Sent
from ..paths.path import NetworkPath
from ..wire.packets import PROBE, RESENT
from .roster import Roster

MARGIN = 1 / 10
"""The share of the deadline that is left to what no forecast shows."""


def messages_in(sent: Sent) -> list[bytes]:
    """Its packets that are worth sending again: neither repairs nor probes."""
    if sent.whole:
        return [sent.whole] * (sent.whole < REPAIRS_FROM)
    return [] if sent.kind == PROBE else [body for body in sent.bodies if body < REPAIRS_FROM]


class _Watched(NamedTuple):
    sent: Sent
    total: int
    """The ledger's bytes once it had left."""


Copies = list[tuple[NetworkPath, list[Sent]]]


class Rescue:
    """For the packets of one path."""

    def __init__(self, path: NetworkPath, roster: Roster, deadline: float) -> None:
        self.wake_at = inf
        self._path, self._roster, self._deadline = path, roster, deadline
        self._watched: deque[_Watched] = deque()
        self._copied: set[int] = set()  # the numbers of packets whose fate is still open
        self._answered_at = -inf  # as of the last forecast
        self._last_whole: bytes | None = None

    def watch(self, entries: list[Sent]) -> None:
        self._watched += (_Watched(sent, self._path.ledger.total) for sent in entries)

    def has_copied(self, sent: Sent) -> bool:
        return sent.first in self._copied

    def poll(
        self, paths: list[NetworkPath], may_spend: Callable[[float], bool], now: float
    ) -> Copies:
        """Returns the copies that it has sent."""
        copies: Copies = []
        for sent, targets in chain(self._unanswered(paths, now), self._too_slow(now)):
            start = max(self._path.ledger.unsettled.start - sent.first, 0)
            bodies = messages_in(sent._replace(bodies=sent.bodies[start:]))
            if sent.whole is self._last_whole or not may_spend(now):
                continue
            self._last_whole = sent.whole or None  # its other pieces follow
            made = self._copy(bodies, sent.born, targets, now)
            if made and self._roster.answering:
                self._copied.update(range(sent.first, sent.first + len(sent.bodies)))
            copies += made
        return copies

    def _unanswered(
        self, paths: list[NetworkPath], now: float
    ) -> Iterator[tuple[Sent, list[NetworkPath]]]:
        watched, first_open = self._watched, self._path.ledger.unsettled.start
        self.wake_at = inf
        while watched:
            sent = watched[0].sent
            if sent.first + len(sent.bodies) > first_open and now < sent.born + self._deadline:
                due, targets = self._plan(sent, paths, now)
                if due > now:
                    self.wake_at = due
                    return
                yield sent, targets
            watched.popleft()

    def _too_slow(self, now: float) -> Iterator[tuple[Sent, list[NetworkPath]]]:
        """Each answer brings a new forecast."""
        path = self._path
        if self._answered_at == path.presence.answered_at:
            return
        self._answered_at, first_open = path.presence.answered_at, path.ledger.unsettled.start
        self._copied = {number for number in self._copied if number >= first_open}
        allowed = (1 - MARGIN) * self._deadline - self._roster.offset(path)
        if not (targets := self._others()):
            return
        watched, self._watched = self._watched, deque()
        for each in watched:
            if path.model.leaves_at(path.ledger.total - each.total) > each.sent.born + allowed:
                yield each.sent, targets
            else:
                self._watched.append(each)

    def _others(self) -> list[NetworkPath]:
        return [path for path in self._roster.answering if path is not self._path]

    def _plan(
        self, sent: Sent, paths: list[NetworkPath], now: float
    ) -> tuple[float, list[NetworkPath]]:
        """When to copy it, and the paths that come into question."""
        presence, roster = self._path.presence, self._roster
        if now < (silent_from := presence.silent_from):
            return silent_from, []
        expires = sent.born + (1 - MARGIN) * self._deadline
        if targets := self._others():
            best = min(targets, key=lambda path: roster.cost(path, now))
            moving_all = self._path.ledger.size / best.model.capacity.rate
            last_moment = expires - roster.wait(best, now) - best.model.jitter - moving_all
            # One lost acknowledgement is no reason, if there is time to wait for the next.
            return min(last_moment, silent_from + presence.interval), targets
        targets = [each for each in paths if each is not self._path and _may_be_back(each, now)]
        lags = [lag for path in targets if (lag := roster.offset(path)) < self._deadline]
        return expires - max(lags, default=0), targets

    def _copy(
        self, bodies: list[bytes], born: float, targets: list[NetworkPath], now: float
    ) -> Copies:
        roster = self._roster
        copies: Copies = []
        for body in bodies:
            able = [path for path in targets if _has_room(path, now)]
            if roster.answering:
                left = born + self._deadline - now
                able = [path for path in able if roster.wait(path, now) < left]
                able = sorted(able, key=lambda path: roster.cost(path, now))[:1]
            copies += ((path, path.send(RESENT, [body], born, now)) for path in able)
        return copies


def _has_room(path: NetworkPath, now: float) -> bool:
    """On a full path a copy would only take the place of a newer message."""
    return bool(not path.blocked and path.allowance.room(now) and path.model.outlook(now).room)


def _may_be_back(path: NetworkPath, now: float) -> bool:
    recent = now < path.presence.answered_at + MOURNING and not path.presence.gone
    return recent and not path.model.holds_packets(now)
