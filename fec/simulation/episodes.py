"""An episode runs from a loss until the decoder has nothing left to learn from what follows.

Between episodes nothing happens, so nothing is run. An episode's result depends only on its own
pattern, and most patterns recur, so results are kept in a tree of patterns.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple

from ..code import FixedCode
from ..families.layout import MAX_WINDOW, Layout
from ..kernel import PREFIX, Window

MAX_NODES = 1_000_000
"""Of the tree. Past that, new patterns are decoded each time."""

_LONGEST_KEPT = 400


class Episode(NamedTuple):
    """Packets and slots count from the start of the period of its first loss."""

    losses: int
    end: int
    """A loss from this packet on belongs to another episode."""
    returns: dict[int, int | None]
    """For each slot that lost symbols, the packet that completed it, if any did."""


def run_episode(layout: Layout, losses: Sequence[int], first: int) -> Episode:
    """The episode that starts with the loss at index `first` of the rising packet numbers."""
    k, plans = layout.k, layout.packets
    origin = losses[first] - losses[first] % len(plans)
    window = Window(2 * layout.window + k, min(2 * layout.window, MAX_WINDOW))
    missing: dict[int, int] = {}  # by slot, how many symbols
    returns: dict[int, int | None] = {}
    index = first
    for number in count():
        plan, slot = plans[number % len(plans)], layout.slot_of(number)
        if index > first and (not missing or next(reversed(missing)) + layout.memory < slot):
            return Episode(index - first, number, returns)
        if index < len(losses) and losses[index] - origin == number:
            index += 1
            if plan.last > plan.first:
                missing[slot] = missing.get(slot, 0) + plan.last - plan.first
                returns[slot] = None
            continue
        window.put(slot * k + plan.first, plan.last - plan.first, 0, b"")
        if plan.block and missing:
            for symbol in window.solve(
                plan.block, slot * k + plan.shift, bytes(plan.rows * PREFIX)
            ):
                missing[symbol // k] -= 1
                if not missing[symbol // k]:
                    del missing[symbol // k]
                    returns[symbol // k] = number
    raise AssertionError


@dataclass(slots=True)
class _Node:
    following: dict[int, "_Node"] = field(default_factory=dict)
    episode: Episode | None = None


class Simulator:
    def __init__(self, code: FixedCode) -> None:
        self._code, self._layout = code, code.piece
        self._root, self._nodes = _Node(), 0

    def returns(self, losses: Sequence[int]) -> dict[int, int | None]:
        """For each frame that lost a symbol: the packet that completed it, if any did."""
        frames: dict[int, int | None] = {}
        for frame, packet in self._pieces(losses):
            earlier = frames.get(frame, 0)
            frames[frame] = None if packet is None or earlier is None else max(packet, earlier)
        return frames

    def missed(self, losses: Sequence[int]) -> list[int]:
        """The frames that are not known by their deadline, in order."""
        layout, delay = self._code.layout, self._code.delay
        return sorted(
            {
                frame
                for frame, packet in self._pieces(losses)
                if packet is None or layout.slot_of(packet) > frame + delay
            }
        )

    def _pieces(self, losses: Sequence[int]) -> Iterator[tuple[int, int | None]]:
        packets, period = len(self._layout.packets), self._layout.period
        pieces, index = self._code.family.pieces, 0
        while index < len(losses):
            periods = losses[index] // packets
            origin = periods * packets
            episode = self._recall(losses, index, origin) or self._learn(losses, index, origin)
            index += episode.losses
            for slot, packet in episode.returns.items():
                yield (periods * period + slot) // pieces, packet and origin + packet

    def _recall(self, losses: Sequence[int], index: int, origin: int) -> Episode | None:
        node = self._root
        while index < len(losses) and not (
            node.episode and losses[index] >= origin + node.episode.end
        ):
            if not (following := node.following.get(losses[index] - origin)):
                return None
            node, index = following, index + 1
        return node.episode

    def _learn(self, losses: Sequence[int], index: int, origin: int) -> Episode:
        episode, node = run_episode(self._layout, losses, index), self._root
        if episode.losses <= _LONGEST_KEPT and self._nodes < MAX_NODES:
            for number in losses[index : index + episode.losses]:
                if number - origin not in node.following:
                    node.following[number - origin] = _Node()
                    self._nodes += 1
                node = node.following[number - origin]
            node.episode = episode
        return episode
