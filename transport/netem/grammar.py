"""Reads a line such as `delay 50ms loss gemodel 1% 25% seed 7`. See docs/injector.md."""

import re
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from midaslink.fec import ConfigError, loss
from midaslink.fec.units import parse_percent, parse_time

MAX_BAD_STATES = 1000
MAX_DELAY = 3600.0

_T = TypeVar("_T")


class Outages(NamedTuple):
    """Blackouts: the shortest and longest of them, and of the clear time before each."""

    length: tuple[float, float]
    gap: tuple[float, float]


@dataclass(frozen=True)
class Netem:
    """What happens to the packets of one direction."""

    loss_model: loss.Chain | None = None
    delay: float = 0.0
    jitter: float = 0.0
    outages: Outages | None = None
    limit: int = 1000
    seed: int | None = None


class _Words:
    def __init__(self, line: str) -> None:
        self.left = deque(line.split())

    def take(self, parse: Callable[[str], _T], what: str) -> _T:
        if not self.left:
            raise ConfigError(f"{what} is missing")
        return parse(self.left.popleft())

    def take_number(self, parse: Callable[[str], _T], default: _T) -> _T:
        """An optional value, which is told from the next option by its first character."""
        return (
            parse(self.left.popleft()) if self.left and not self.left[0][0].isalpha() else default
        )

    def skip(self, word: str) -> bool:
        if found := bool(self.left) and self.left[0] == word:
            self.left.popleft()
        return found


def _whole(low: int, high: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not re.fullmatch(r"[0-9]{1,20}", text) or not low <= int(text) <= high:
            raise ConfigError(f"{text!r} is not a whole number from {low} to {high:,}")
        return int(text)

    return parse


def _loss(words: _Words) -> dict[str, Any]:
    if words.skip("gemodel"):
        to_bad = words.take(parse_percent, "gemodel's P")
        to_good = words.take_number(parse_percent, 1 - to_bad)
        losses = words.take_number(parse_percent, 1.0), words.take_number(parse_percent, 0.0)
        model = loss.gilbert_elliott(to_bad, to_good, *losses)
    elif words.skip("fritchman"):
        states = words.take(_whole(1, MAX_BAD_STATES), "fritchman's STATES")
        alpha, beta = (words.take(parse_percent, f"fritchman's {x}") for x in ("ALPHA", "BETA"))
        model = loss.fritchman(states, alpha, beta, words.take_number(parse_percent, 0.0))
    else:
        words.skip("random")
        model = loss.independent(words.take(parse_percent, "the loss's percentage"))
    return {"loss_model": model}


def _delay(words: _Words) -> dict[str, Any]:
    delay, jitter = words.take(parse_time, "the delay's time"), words.take_number(parse_time, 0.0)
    if delay + jitter > MAX_DELAY:
        raise ConfigError("the delay is over the limit of an hour")
    return {"delay": delay, "jitter": jitter}


def _outage(words: _Words) -> dict[str, Any]:
    def bounds(what: str) -> tuple[float, float]:
        low = words.take(parse_time, f"the shortest {what}")
        if (high := words.take_number(parse_time, low)) < low:
            raise ConfigError(f"give the shortest {what} before the longest")
        return low, high

    length = bounds("outage")
    if not words.skip("every"):
        raise ConfigError("outage needs a gap, as in: outage 10ms 70ms every 300ms 1200ms")
    if (gap := bounds("gap"))[1] < 0.001:
        raise ConfigError("the gap between outages must reach at least 1ms")
    return {"outages": Outages(length, gap)}


_OPTIONS: dict[str, Callable[[_Words], dict[str, Any]]] = {
    "loss": _loss,
    "delay": _delay,
    "outage": _outage,
    "limit": lambda words: {"limit": words.take(_whole(1, 10**6), "the limit's packet count")},
    "seed": lambda words: {"seed": words.take(_whole(0, 2**64 - 1), "the seed's value")},
}


def parse_netem(line: str) -> Netem:
    """Options come in any order, each once. Raises ConfigError."""
    words, seen = _Words(line), set()
    settings: dict[str, Any] = {}
    try:
        while words.left:
            option = words.left.popleft()
            if option not in _OPTIONS:
                raise ConfigError(f"{option!r} is not an option; use {', '.join(_OPTIONS)}")
            if option in seen:
                raise ConfigError(f"{option} is given twice; keep one")
            seen.add(option)
            settings |= _OPTIONS[option](words)
    except ConfigError as error:
        raise ConfigError(f"netem {line!r}: {error}") from None
    return Netem(**settings)
