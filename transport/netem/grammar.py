"""Reads a line such as `delay 50ms loss gemodel 1% 25% seed 7`. See docs/injector.md."""

from collections.abc import Callable

from midaslink.fec import ConfigError

from ..inputs.address import IPV4_HEADERS
from .jitter import DISTRIBUTIONS
from .link_grammar import parse_delay, parse_limit, parse_rate
from .loss_grammar import Settings, parse_loss, parse_spells
from .settings import Netem
from .words import Words, whole

LARGEST_PACKET = 65_535
"""IP's length field holds no more."""


def _distribution(words: Words) -> Settings:
    if (name := words.take(str, "the distribution's name")) not in DISTRIBUTIONS:
        raise ConfigError(f"the distribution must be one of {', '.join(DISTRIBUTIONS)}")
    return {"distribution": name}


_OPTIONS: dict[str, Callable[[Words], Settings]] = {
    "loss": parse_loss,
    "outage": lambda words: {"outages": parse_spells(words, "outage")},
    "stall": lambda words: {"stalls": parse_spells(words, "stall")},
    "delay": parse_delay,
    "distribution": _distribution,
    "corrupt": lambda words: {"corrupt": words.take_chance("corrupt packets")},
    "duplicate": lambda words: {"duplicate": words.take_chance("duplicates")},
    "reorder": lambda words: {"reorder": words.take_chance("reordered packets")},
    "gap": lambda words: {"gap": words.take(whole(1, 10**9), "the gap's packet count")},
    "rate": parse_rate,
    "limit": parse_limit,
    "mtu": lambda words: {"mtu": words.take(whole(IPV4_HEADERS, LARGEST_PACKET), "the mtu's size")},
    "seed": lambda words: {"seed": words.take(whole(0, 2**64 - 1), "the seed's value")},
}
_ALIASES = {"latency": "delay", "drop": "loss"}
_SECOND_FORMS = {"delay_trace": "delay trace", "byte_limit": "a limit in bytes"}
"""By their setting, the forms that may stand beside the plain form of the same option."""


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
        given = _OPTIONS[option](words)
        form = next((name for key, name in _SECOND_FORMS.items() if key in given), option)
        if form in seen:
            raise ConfigError(f"{form} is given twice; keep one")
        seen.add(form)
        settings.update(given)
    netem = Netem(**settings)
    if "reorder" in seen and not (netem.delay or netem.delay_trace):
        raise ConfigError("reorder needs a delay for packets to skip")
    if "gap" in seen and "reorder" not in seen:
        raise ConfigError("gap needs reorder")
    if "distribution" in seen and not netem.jitter:
        raise ConfigError("a distribution needs a delay with a jitter")
    if netem.byte_limit and not seen & {"rate", "stall"}:
        raise ConfigError("a limit in bytes needs a rate or a stall for packets to wait at")
    return netem
