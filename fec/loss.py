"""Which packets a channel loses, and when it is down: for the injector and the simulator."""

from abc import ABC, abstractmethod
from collections import Counter, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import count, groupby, takewhile
from math import inf, log1p
from random import Random
from typing import NamedTuple, Protocol

Span = tuple[float, float]

_STRIDE = 32  # packets from one Clear to the next, in models that draw for every packet


class Clear(int):
    """In a search for losses: there are no more up to and including this packet."""


class PacketLoss(ABC):
    @abstractmethod
    def search(self, rng: Random) -> Iterator[int]:
        """The losses, with a Clear now and then, so that no step is long however rare they are."""

    def losses(self, rng: Random) -> Iterator[int]:
        """The numbers of the lost packets, in order."""
        return (number for number in self.search(rng) if type(number) is not Clear)


class TimedLoss(Protocol):
    def blackouts(self, rng: Random) -> Iterator[Span]:
        """When each begins and ends, in seconds from the start and in order."""


class State(NamedTuple):
    """A packet that meets this state is lost with chance `loss`. Then the chain may move on."""

    loss: float
    exits: dict[int, float]


@dataclass(frozen=True)
class Chain(PacketLoss):
    """A Markov chain that starts in its first state. Loss-free stretches cost nothing."""

    states: tuple[State, ...]
    moves_first: bool = False
    """Whether it takes a step before the first packet."""

    def search(self, rng: Random) -> Iterator[int]:
        now, index = -self.moves_first, 0
        lossy = self._states_that_can_lose()
        while index in lossy:
            loss, exits = self.states[index]
            end = now + _trials(rng, sum(exits.values()))
            lost = now - 1 + _trials(rng, loss)
            while lost < end and lost < _NEVER:
                yield int(lost)
                lost += _trials(rng, loss)
            if end >= _NEVER:
                return
            now, index = int(end), rng.choices(list(exits), list(exits.values()))[0]
            yield Clear(now - 1)

    def _states_that_can_lose(self) -> set[int]:
        lossy: set[int] = set()
        while more := {
            index
            for index, (loss, exits) in enumerate(self.states)
            if index not in lossy
            and (loss > 1 / _NEVER or any(chance and to in lossy for to, chance in exits.items()))
        }:
            lossy |= more
        return lossy


_NEVER = 2.0**52  # packets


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


def four_state(p13: float, p31: float, p32: float, p23: float, p14: float) -> Chain:
    """netem's states: 1 receives, 2 receives within a burst, 3 loses in a burst, 4 loses alone."""
    states = State(0, {2: p13, 3: p14}), State(0, {2: p23}), State(1, {0: p31, 1: p32})
    return Chain((*states, State(1, {0: 1})), moves_first=True)


def correlated(rng: Random, correlation: float) -> Iterator[float]:
    """netem's random numbers: each leans toward the one before, and so away from 0 and 1."""
    value = rng.random()
    while True:
        yield (value := correlation * value + (1 - correlation) * rng.random())


@dataclass(frozen=True)
class Correlated(PacketLoss):
    chance: float
    correlation: float

    def search(self, rng: Random) -> Iterator[int]:
        """It stops after a million packets without a loss, or it could search for ever."""
        last = 0
        for number, value in enumerate(correlated(rng, self.correlation)):
            if value < self.chance:
                yield (last := number)
            elif number - last > 10**6:
                return
            elif not number % _STRIDE:
                yield Clear(number)


@dataclass(frozen=True)
class SlidingWindow(PacketLoss):
    """Random patterns inside the paper's C(N,B,W): any W packets lose one burst of B, or any N."""

    N: int
    B: int
    W: int

    def search(self, rng: Random) -> Iterator[int]:
        recent: deque[int] = deque()
        for number in count():
            while recent and recent[0] <= number - self.W:
                recent.popleft()
            in_burst = bool(recent) and number - recent[0] == len(recent) < self.B
            chance = 1 - 1 / self.B if in_burst else self.N / self.W * (len(recent) < self.N)
            if rng.random() < chance:
                recent.append(number)
                yield number
            elif not number % _STRIDE:
                yield Clear(number)


@dataclass(frozen=True)
class Replay(PacketLoss):
    """A recorded pattern of `length` samples, over and over."""

    bursts: tuple[range, ...]
    length: int

    def repeated(self) -> Iterator[range]:
        for start in count(0, self.length) if self.bursts else ():
            yield from (range(start + burst.start, start + burst.stop) for burst in self.bursts)

    def search(self, rng: Random) -> Iterator[int]:
        return (number for burst in self.repeated() for number in burst)


@dataclass(frozen=True)
class TimedReplay:
    """A lost sample stands for a blackout until the next."""

    replay: Replay
    interval: float

    def blackouts(self, rng: Random) -> Iterator[Span]:
        return ((b.start * self.interval, b.stop * self.interval) for b in self.replay.repeated())


@dataclass(frozen=True)
class Outages:
    """The shortest and longest of the blackouts, and of the clear time before each."""

    length: Span
    gap: Span

    def blackouts(self, rng: Random) -> Iterator[Span]:
        end = 0.0
        while True:
            begin = end + rng.uniform(*self.gap)
            yield begin, (end := begin + rng.uniform(*self.length))


def bursts(losses: Iterable[int]) -> Iterator[range]:
    """The runs of consecutive numbers."""
    for _, run in groupby(enumerate(losses), lambda pair: pair[1] - pair[0]):
        numbers = [number for _, number in run]
        yield range(numbers[0], numbers[-1] + 1)


def burst_lengths(losses: Iterable[int], packets: int) -> Counter[int]:
    """How many bursts there are of each length, among the first so many packets."""
    return Counter(map(len, bursts(takewhile(packets.__gt__, losses))))
