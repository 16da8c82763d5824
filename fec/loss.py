"""Which packets a channel loses. Every model here is a Markov chain."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import inf, log1p
from random import Random
from typing import NamedTuple


class State(NamedTuple):
    """A packet that meets this state is lost with chance `loss`. Then the chain may move on."""

    loss: float
    exits: dict[int, float]


@dataclass(frozen=True)
class Chain:
    """A loss model that starts in its first state."""

    states: tuple[State, ...]

    def losses(self, rng: Random) -> Iterator[int]:
        """The numbers of the lost packets, in order. Loss-free stretches cost nothing."""
        now, index = 0, 0
        while self._can_lose(index):
            loss, exits = self.states[index]
            end = now + _trials(rng, sum(exits.values()))
            lost = now - 1 + _trials(rng, loss)
            while lost < end:
                yield int(lost)
                lost += _trials(rng, loss)
            if end == inf:
                return
            now, index = int(end), rng.choices(list(exits), list(exits.values()))[0]

    def _can_lose(self, index: int) -> bool:
        reached, waiting = {index}, [index]
        while waiting:
            loss, exits = self.states[waiting.pop()]
            if loss:
                return True
            waiting += [to for to, chance in exits.items() if chance and to not in reached]
            reached.update(waiting)
        return False


def _trials(rng: Random, chance: float) -> float:
    """How many trials it takes up to and including the first success."""
    if not 0 < chance < 1:
        return 1 if chance else inf
    return 1 + log1p(-rng.random()) // log1p(-chance)


def independent(loss: float) -> Chain:
    return Chain((State(loss, {}),))


def gilbert_elliott(to_bad: float, to_good: float, bad_loss: float, good_loss: float) -> Chain:
    return Chain((State(good_loss, {1: to_bad}), State(bad_loss, {0: to_good})))


def fritchman(bad_states: int, alpha: float, beta: float, good_loss: float) -> Chain:
    """A burst walks through every bad state, so bursts cluster around bad_states / beta."""
    bad = (State(1, {(index + 2) % (bad_states + 1): beta}) for index in range(bad_states))
    return Chain((State(good_loss, {1: alpha}), *bad))
