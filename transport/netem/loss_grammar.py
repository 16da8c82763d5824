"""The `loss`, `outage` and `stall` options."""

import logging
from collections.abc import Callable
from typing import Any

from midaslink.fec import ConfigError, loss
from midaslink.fec.units import parse_percent, parse_time

from ..traces import read_trace
from .delay_trace import SHORTEST_STEP
from .words import Words, whole

MAX_BAD_STATES = 1000
MAX_WINDOW = 100_000
_PRINTED_ROUNDING = 2e-6  # tc prints six digits of each share

Settings = dict[str, Any]

log = logging.getLogger("midaslink")


def _random(words: Words) -> Settings:
    chance = words.take_chance("loss")
    if chance.correlation:
        log.warning(
            "as in netem, correlated loss does not keep its stated rate; "
            "for bursts use `loss gemodel P R`, whose rate is P/(P+R)"
        )
    return {"loss": chance.model()}


def _gemodel(words: Words) -> Settings:
    given = words.take_named(parse_percent, "p", "r", "1-h", "1-k")
    if "p" not in given:
        raise ConfigError("gemodel's P is missing")
    values = {"p": 0.0, "r": 1 - given["p"], "1-h": 1.0, "1-k": 0.0} | given
    return {"loss": loss.gilbert_elliott(*values.values())}


def _state(words: Words) -> Settings:
    given = words.take_named(parse_percent, "p13", "p31", "p32", "p23", "p14")
    if "p13" not in given:
        raise ConfigError("state's P13 is missing")
    defaults = {"p13": 0.0, "p31": 1 - given["p13"], "p32": 0.0, "p23": 1.0, "p14": 0.0}
    p13, p31, p32, p23, p14 = (defaults | given).values()
    if max(p13 + p14, p31 + p32) > 1 + _PRINTED_ROUNDING:
        raise ConfigError("P13 + P14, and P31 + P32, cannot be over 100%")
    return {"loss": loss.four_state(p13, p31, p32, p23, p14)}


def _fritchman(words: Words) -> Settings:
    states = words.take(whole(1, MAX_BAD_STATES), "fritchman's STATES")
    alpha, beta = (words.take(parse_percent, f"fritchman's {x}") for x in ("ALPHA", "BETA"))
    return {"loss": loss.fritchman(states, alpha, beta, words.take_number(parse_percent, 0.0))}


def _window(words: Words) -> Settings:
    N, B, W = (words.take(whole(1, MAX_WINDOW), f"window's {name}") for name in "NBW")
    if not N <= B < W:
        raise ConfigError("a window needs N <= B < W")
    return {"loss": loss.SlidingWindow(N, B, W)}


def _trace(words: Words) -> Settings:
    file, interval = words.take(str, "the trace's file"), words.take_number(parse_time, None)
    ones = next((word for word in ("lost", "received") if words.skip(f"ones={word}")), None)
    chosen = bool(words.left) and words.left[0].startswith("stream=")
    trace = read_trace(file, ones, words.left.popleft().partition("=")[2] if chosen else None)
    if not trace.lost and (trace.slots is not None or trace.delays is not None):
        log.warning("%s has no losses; for its delays or capacity, use `replay %s`", file, file)
    for note in trace.notes:
        log.info("%s: %s", file, note)
    if trace.ones_assumed:
        log.info("%s: taking 1 to mean lost; if not, add ones=received", file)
    if interval is None:
        return {"loss": trace.pattern}
    if interval < SHORTEST_STEP:
        raise ConfigError("a trace's interval must be at least 0.1ms")
    return {"timed_loss": loss.TimedReplay(trace.pattern, interval)}


_MODELS: dict[str, Callable[[Words], Settings]] = {
    "random": _random,
    "gemodel": _gemodel,
    "state": _state,
    "fritchman": _fritchman,
    "window": _window,
    "trace": _trace,
}


def parse_loss(words: Words) -> Settings:
    if words.left and words.left[0].isalpha() and words.left[0] not in _MODELS:
        raise ConfigError(f"loss needs a percentage or one of {', '.join(_MODELS)}")
    return next((parse for name, parse in _MODELS.items() if words.skip(name)), _random)(words)


def parse_spells(words: Words, option: str) -> loss.Outages:
    """The lengths and gaps of an `outage` or a `stall`."""

    def bounds(what: str) -> loss.Span:
        low = words.take(parse_time, f"the shortest {what}")
        if (high := words.take_number(parse_time, low)) < low:
            raise ConfigError(f"give the shortest {what} before the longest")
        return low, high

    length = bounds(option)
    if not words.skip("every"):
        raise ConfigError(f"{option} needs a gap, as in: {option} 10ms 70ms every 300ms 1200ms")
    if (gap := bounds("gap"))[1] < 0.001:
        raise ConfigError(f"the gap between {option}s must reach at least 1ms")
    return loss.Outages(length, gap)
