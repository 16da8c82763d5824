"""Copies packets whose fate is in doubt to another path, while that can still be on time.

A packet is in doubt when its path has fallen silent, or has slowed down so much that it will be
late. While no path answers, it waits for its last moment and then goes on all the silent ones, in
case one has returned.
"""

from collections import deque
from collections.abc import Callable, Iterator
from math import inf
from typing import NamedTuple

from midaslink.fec.elastic.records import REPAIRS_FROM

from ..paths.base import MOURNING
from ..paths.ledger import Sent
from ..paths.path import NetworkPath
from ..wire.packets import PROBE, RESENT
from .roster import MARGIN, Roster


def worth_resending(sent: Sent) -> Iterator[tuple[int, bytes]]:
    """Its packets that are neither repairs nor probes, each with its number."""
    if sent.kind != PROBE:
        for number, body in enumerate(sent.bodies, sent.first):
            if (packet := sent.whole or body) < REPAIRS_FROM:
                yield number, packet


class _Watched(NamedTuple):
    sent: Sent
    total: int
    """The ledger's bytes once it had left."""


Copies = list[tuple[NetworkPath, list[Sent]]]
_Rescuer = Callable[[Sent, list[NetworkPath]], None]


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

    def uncopied(self, sent: Sent) -> Sent:
        """Without the packets of which a copy has left."""
        numbered = enumerate(sent.bodies, sent.first)
        bodies = [body for number, body in numbered if number not in self._copied]
        size = self._path.ledger.size_of(bodies)
        return Sent(sent.first, bodies, sent.kind, size, sent.at, sent.born, 0, sent.whole)

    def poll(
        self, paths: list[NetworkPath], may_spend: Callable[[float], bool], now: float
    ) -> Copies:
        """Returns the copies that it has sent."""
        copies: Copies = []

        def rescue(sent: Sent, targets: list[NetworkPath]) -> None:
            if sent.whole is not self._last_whole and may_spend(now):
                self._last_whole = sent.whole or None  # its other pieces follow
                copies.extend(self._copy(sent, targets, now))

        self._find_unanswered(rescue, paths, now)
        if self._answered_at != self._path.presence.answered_at:  # so there is a new forecast
            self._answered_at = self._path.presence.answered_at
            first_open = self._path.ledger.first_open
            self._copied = {number for number in self._copied if number >= first_open}
            self._find_too_slow(rescue)
        return copies

    def _find_unanswered(self, rescue: _Rescuer, paths: list[NetworkPath], now: float) -> None:
        watched, first_open = self._watched, self._path.ledger.first_open
        self.wake_at = inf
        while watched:
            sent = watched[0].sent
            if sent.first + len(sent.bodies) > first_open and now < sent.born + self._deadline:
                due, targets = self._plan(sent, paths, now)
                if due > now:
                    self.wake_at = due
                    return
                rescue(sent, targets)
            watched.popleft()

    def _find_too_slow(self, rescue: _Rescuer) -> None:
        if not (targets := self._others()):
            return
        path, watched, self._watched = self._path, self._watched, deque()
        allowed = (1 - MARGIN) * self._deadline - self._roster.offset(path)
        for each in watched:
            if path.model.leaves_at(path.ledger.total - each.total) > each.sent.born + allowed:
                rescue(each.sent, targets)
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
        return expires - max(map(roster.offset, targets), default=0), targets

    def _copy(self, sent: Sent, targets: list[NetworkPath], now: float) -> Copies:
        roster, left = self._roster, sent.born + self._deadline - now
        copies: Copies = []
        for number, body in worth_resending(sent):
            if number < self._path.ledger.first_open:
                continue
            # On a full path a copy would only take the place of a newer message.
            able = [path for path in targets if path.has_room(now)]
            if roster.answering:  # else a copy is only a hope
                able = [path for path in able if roster.wait(path, now) < left]
                able = sorted(able, key=lambda path: roster.cost(path, now))[:1]
                if able:
                    self._copied.add(number)
            copies += ((path, path.send(RESENT, [body], sent.born, now)) for path in able)
        return copies


def _may_be_back(path: NetworkPath, now: float) -> bool:
    recent = now < path.presence.answered_at + MOURNING and not path.presence.gone
    return recent and not path.model.holds_packets(now)
