"""What the scheduler asks about its paths, and the answers while there is only one."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

from ..paths.group import Group
from ..paths.ledger import Sent
from ..paths.model import UNHINDERED, Outlook
from ..paths.path import NetworkPath


@dataclass(slots=True)
class Route:
    """Where the next packets go."""

    path: NetworkPath
    outlook: Outlook
    offset: float = 0.0
    """By how much the path's lowest delay exceeds that from which the deadline counts."""
    for_newest: bool = False
    """The oldest message does better to wait for another path, and the newest does not."""
    room_at: float = -inf
    """When to ask again if this route takes nothing."""


class Spread(NamedTuple):
    """What it takes to survive the loss of any one path without a round trip."""

    repairs: float
    """For each symbol."""
    lag: float
    """Seconds that the slowest of those paths takes off the deadline."""


class Routing:
    def __init__(self, first: NetworkPath, paced: bool) -> None:
        """Packets wait for a narrow path only if they are `paced`."""
        self.paths = {first.number: first}
        self.group = Group(first)
        self.spread: Spread | None = None
        self.has_standby = False
        """Whether another path can make up for an outage in time, by copies or by the code."""
        self.lag = 0.0
        """Seconds that the lead takes off the deadline, since another path is faster."""
        self.wake_at = inf
        """When to review again."""
        self._paced, self._unhindered = paced, Route(first, UNHINDERED)

    def is_free(self, now: float) -> bool:
        """Whether any amount may leave at once, so that it need not pass the backlog."""
        return self.group.lead.model.outlook(now) is UNHINDERED

    def route(self, waiting: int, now: float) -> Route:
        """`waiting` is the bytes that have yet to leave."""
        path = self.group.lead
        outlook = path.model.outlook(now) if self._paced else UNHINDERED
        if outlook is UNHINDERED:
            return self._unhindered
        if outlook.room:
            return Route(path, outlook)
        return Route(path, outlook, room_at=now + outlook.queue - path.model.target)

    def deal(
        self, kind: int, packets: list[bytes], now: float
    ) -> list[tuple[NetworkPath, list[bytes]]]:
        """With a `spread`: each path's part of these packets, unless they are to keep together."""
        return []

    def sent(self, path: NetworkPath, entries: list[Sent]) -> None:
        """These packets of the code have left."""

    def unrescued(self, path: NetworkPath, lost: list[Sent]) -> list[Sent]:
        """Those of which no copy has left."""
        return lost

    def review(self, may_spend: Callable[[float], bool], now: float) -> list[Sent]:
        """Returns what it has sent of its own accord."""
        return []

    def paths_for_report(self, urgent: bool, now: float) -> list[NetworkPath]:
        return [self.group.lead]
