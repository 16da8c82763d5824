"""Reads a line such as `delay 50ms loss gemodel 1% 25% seed 7`. See docs/injector.md."""

from collections.abc import Callable

from midaslink.fec import ConfigError
from midaslink.fec.units import parse_percent, parse_tc_rate, parse_time

from .jitter import DISTRIBUTIONS
from .loss_grammar import Settings, parse_loss, parse_outage
from .settings import Netem
from .words import Words, whole

MAX_DELAY = 3600.0
MAX_LIMIT = 10**6


def _delay(words: Words) -> Settings:
    delay, jitter = words.take(parse_time, "the delay's time"), words.take_number(parse_time, 0.0)
    if delay + jitter > MAX_DELAY:
        raise ConfigError("the delay is over the limit of an hour")
    correlation = words.take_number(parse_percent, 0.0)
    return {"delay": delay, "jitter": jitter, "jitter_correlation": correlation}


def _distribution(words: Words) -> Settings:
    if (name := words.take(str, "the distribution's name")) not in DISTRIBUTIONS:
        raise ConfigError(f"the distribution must be one of {', '.join(DISTRIBUTIONS)}")
    return {"distribution": name}


def _rate(words: Words) -> Settings:
    rate = words.take(parse_tc_rate, "the rate")
    return {"rate": rate, "packet_overhead": words.take_number(whole(-28, 65_535), 0)}


_OPTIONS: dict[str, Callable[[Words], Settings]] = {
    "loss": parse_loss,
    "outage": parse_outage,
    "delay": _delay,
    "distribution": _distribution,
    "corrupt": lambda words: {"corrupt": words.take_chance("corrupt packets")},
    "duplicate": lambda words: {"duplicate": words.take_chance("duplicates")},
    "reorder": lambda words: {"reorder": words.take_chance("reordered packets")},
    "gap": lambda words: {"gap": words.take(whole(1, 10**9), "the gap's packet count")},
    "rate": _rate,
    "limit": lambda words: {"limit": words.take(whole(1, MAX_LIMIT), "the limit's packet count")},
    "seed": lambda words: {"seed": words.take(whole(0, 2**64 - 1), "the seed's value")},
}
_ALIASES = {"latency": "delay", "drop": "loss"}


def parse_netem(line: str) -> Netem:
    """Options come in any order, each once. Raises ConfigError."""
    try:
        return _parse(Words(line))
    except ConfigError as error:
        raise ConfigError(f"netem {line!r}: {error}") from None


def _parse(words: Words) -> Netem:
    seen, settings = set(), {}
    while words.left:
        word = words.left.popleft()
        option = _ALIASES.get(word, word)
        if option not in _OPTIONS:
            raise ConfigError(f"{word!r} is not an option here; use {', '.join(_OPTIONS)}")
        if option in seen:
            raise ConfigError(f"{option} is given twice; keep one")
        seen.add(option)
        settings.update(_OPTIONS[option](words))
    netem = Netem(**settings)
    if "reorder" in seen and not netem.delay:
        raise ConfigError("reorder needs a delay for packets to skip")
    if "gap" in seen and "reorder" not in seen:
        raise ConfigError("gap needs reorder")
    if "distribution" in seen and not netem.jitter:
        raise ConfigError("a distribution needs a delay with a jitter")
    return netem
