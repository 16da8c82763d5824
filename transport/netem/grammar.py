"""Reads a line such as `delay 50ms loss gemodel 1% 25% seed 7`. See docs/injector.md."""

import logging
from collections.abc import Callable

from midaslink.fec import ConfigError

from ..inputs.address import IPV4_HEADERS
from .jitter import parse_distribution
from .link_grammar import parse_delay, parse_limit, parse_rate, parse_slot
from .loss_grammar import Settings, parse_loss, parse_spells
from .replay_grammar import parse_replay
from .settings import Netem
from .words import Words, whole

LARGEST_PACKET = 65_535
"""IP's length field holds no more."""

log = logging.getLogger("midaslink")


def _distribution(words: Words) -> Settings:
    return {"distribution": words.take(parse_distribution, "the distribution's name")}


def _ecn(words: Words) -> Settings:
    log.warning(
        "ecn marks cannot be emulated; packets are dropped, as netem drops those without ECN"
    )
    return {}


_OPTIONS: dict[str, Callable[[Words], Settings]] = {
    "loss": parse_loss,
    "outage": lambda words: {"outages": parse_spells(words, "outage")},
    "stall": lambda words: {"stalls": parse_spells(words, "stall")},
    "delay": parse_delay,
    "distribution": _distribution,
    "corrupt": lambda words: {"corrupt": words.take_chance("corrupt packets")},
    "duplicate": lambda words: {"duplicate": words.take_chance("duplicates")},
    "reorder": lambda words: {"reorder": words.take_chance("reordered packets")},
    "gap": lambda words: {"gap": words.take(whole(0, 10**9), "the gap's packet count") or 1},
    "rate": parse_rate,
    "slot": parse_slot,
    "ecn": _ecn,
    "limit": parse_limit,
    "mtu": lambda words: {"mtu": words.take(whole(IPV4_HEADERS, LARGEST_PACKET), "the mtu's size")},
    "replay": parse_replay,
    "seed": lambda words: {"seed": words.take(whole(0, 2**64 - 1), "the seed's value")},
}
_ALIASES = {"latency": "delay", "drop": "loss"}
_TC_OPTIONS = (
    *("limit", "latency", "delay", "loss", "drop", "seed", "ecn", "reorder", "corrupt", "gap"),
    *("duplicate", "distribution", "rate", "slot"),
)
"""tc takes the start of a word for the first of these that it fits."""
_SECOND_FORMS = {"delay_trace": "delay trace", "byte_limit": "a limit in bytes"}
"""By their setting, the forms that may stand beside the plain form of the same option."""


def parse_netem(line: str) -> Netem:
    """Options come in any order, each once. Raises ConfigError."""
    try:
        return _parse(Words(line))
    except ConfigError as error:
        raise ConfigError(f"netem {line!r}: {error}") from None


def _option(word: str) -> str:
    whole_word = next((name for name in _TC_OPTIONS if word and name.startswith(word)), word)
    if (option := _ALIASES.get(whole_word, whole_word)) not in _OPTIONS:
        raise ConfigError(f"{word!r} is not an option here; use {', '.join(_OPTIONS)}")
    return option


def _parse(words: Words) -> Netem:
    seen, settings, replayed = set(), {}, {}
    while words.left:
        option = _option(words.left.popleft())
        given = _OPTIONS[option](words)
        if option == "replay":
            replayed, given = given, {}
        form = next((name for key, name in _SECOND_FORMS.items() if key in given), option)
        if form in seen:
            raise ConfigError(f"{form} is given twice; keep one")
        seen.add(form)
        settings.update(given)
    if "rate" in seen:
        replayed.pop("capacity", None)
    netem = Netem(**(replayed | settings))  # an option takes the place of that part of a replay
    if netem.reorder.share and not (netem.delay or netem.delay_trace):
        raise ConfigError("reorder needs a delay for packets to skip")
    if netem.gap > 1 and "reorder" not in seen:
        raise ConfigError("gap needs reorder")
    if "distribution" in seen and not netem.jitter:
        raise ConfigError("a distribution needs a delay with a jitter")
    if netem.byte_limit and not (netem.rate or netem.capacity or netem.stalls):
        raise ConfigError("a limit in bytes needs a rate or a stall for packets to wait at")
    return netem
