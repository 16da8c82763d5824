"""Codes across paths that are too far to mend each other's failures by resending.

The code's packets are dealt to n paths in turn, with one repair for every n - 1 symbols. Whichever
path dies, the others then bring as many equations as there are symbols.
"""

from collections import Counter

from ..paths.path import NetworkPath
from .roster import Roster
from .route import Spread

WORRY = 30.0
"""Seconds after the last failure of any path for which it is worth the bytes."""

PROOF = 15.0
"""Seconds after which a path that has never failed is trusted, whatever the others do."""

LONGEST_LAG = 0.6
"""The share of the deadline that a path may take. The repairs need the rest."""

HEADROOM = 0.85
"""The share of a path's rate that its part may fill."""

LOSS_MARGIN = 4
"""Further repairs for each scattered loss. Without any, one such loss while a path is dead would
leave the code an equation short until the path was given up."""

_LANE = slice(2)  # of a packet of the code, with the record's kind in the top bits
_LANE_BITS = 0x3FFF


class Across:
    def __init__(self, roster: Roster, deadline: float) -> None:
        self._roster, self._deadline = roster, deadline
        self._paths: list[NetworkPath] = []
        self._turns: Counter[int] = Counter()  # by lane, since each is a code of its own

    def review(
        self, paths: list[NetworkPath], lead: NetworkPath, load: float, now: float
    ) -> Spread | None:
        """`load` is the messages' bytes a second."""
        self._paths = self._choose(lead, load, now) if self._is_needed(paths, lead, now) else []
        if len(self._paths) < 2:
            return None
        lag = max(self._roster.offset(path) + path.model.jitter for path in self._paths)
        loss = max(path.model.history.scattered for path in self._paths)
        return Spread(1 / (len(self._paths) - 1) + LOSS_MARGIN * loss, max(lag, 0))

    def deal(self, packets: list[bytes], now: float) -> list[tuple[NetworkPath, list[bytes]]]:
        """Empty if a path has no room for its part."""
        paths, turns = self._paths, self._turns
        if not all(path.has_room(now) for path in paths):
            return []
        hands: list[list[bytes]] = [[] for _ in paths]
        for packet in packets:
            turns[lane := int.from_bytes(packet[_LANE]) & _LANE_BITS] += 1
            hands[(turns[lane] + lane) % len(paths)].append(packet)
        return [(path, hand) for path, hand in zip(paths, hands, strict=True) if hand]

    def _is_needed(self, paths: list[NetworkPath], lead: NetworkPath, now: float) -> bool:
        if not (lead.presence.failures or now < lead.presence.since + PROOF):
            return False
        failing = any(
            (path.presence.has_failed(now) and now < path.presence.answered_at + WORRY)
            or (path.presence.failures and path.presence.failures[-1] > now - WORRY)
            for path in paths
        )
        return failing and not self._roster.can_be_rescued(lead)

    def _choose(self, lead: NetworkPath, load: float, now: float) -> list[NetworkPath]:
        roster = self._roster
        alike = lead, *roster.stand_ins(lead)
        paths = [
            path
            for path in roster.answering
            if path in alike
            and not path.backup
            and roster.offset(path) + path.model.jitter <= LONGEST_LAG * self._deadline
        ]
        while len(paths) > 1:
            narrowest = min(paths, key=lambda path: path.steady_rate)
            if HEADROOM * narrowest.steady_rate >= load / (len(paths) - 1):
                break
            paths.remove(narrowest)
        return paths
