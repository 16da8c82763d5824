"""Flags that mean the same in every command, and the checks of what a user asks for."""

import re
from collections.abc import Callable
from contextlib import suppress
from fractions import Fraction
from functools import partial
from importlib.util import find_spec
from math import inf
from typing import TYPE_CHECKING, Any

import click

from midaslink.apps.trials.traffic import DEFAULT_SEED, MAX_FPS
from midaslink.fec import ConfigError
from midaslink.fec.units import (
    parse_burst,
    parse_memory,
    parse_overhead,
    parse_rate,
    parse_share,
    parse_time,
)
from midaslink.transport.aio.sockets.opening import parse_dscp
from midaslink.transport.connection.parameters import DEFAULT_MTU

MAX_COUNT = 10**12
MAX_NUMBERS = 10_000

if TYPE_CHECKING:
    from midaslink.transport.netem.settings import Netem

    _ParamType = click.ParamType[Any]
else:
    _ParamType = click.ParamType  # which takes no type argument before click 8.4


class Quantity(_ParamType):
    def __init__(self, name: str, parse: Callable[[str], object]) -> None:
        self.name, self._parse = name, parse

    def convert(self, value: object, param: click.Parameter | None, ctx: object) -> object:
        try:
            return self._parse(str(value))
        except ConfigError as error:
            self.fail(str(error), param)


def _positive_time(text: str) -> float:
    if not (seconds := parse_time(text)):
        raise ConfigError("the time must be above zero")
    return seconds


def _window(text: str) -> float:
    with suppress(ConfigError):
        return inf if text.lower() == "off" else _positive_time(text)
    raise ConfigError(f"{text!r} is neither off nor a time above zero, such as 60s")


def _whole(least: int, most: int, expected: str, text: str) -> int:
    written = re.fullmatch(r"\d[\d_,]{0,30}(\.\d{1,30})?(e\+?\d{1,2})?", text.lower())
    if not written or (number := Fraction(re.sub("[_,]", "", text))).denominator != 1:
        raise ConfigError(f"{text!r} is not {expected}")
    if not least <= number <= most:
        raise ConfigError(f"it must be from {least:,} to {most:,}")
    return int(number)


def count(least: int) -> Quantity:
    return Quantity("count", partial(_whole, least, MAX_COUNT, "a count such as 50000 or 1e8"))


def size(least: int = 0, most: int = MAX_COUNT) -> Quantity:
    return Quantity("bytes", partial(_whole, least, most, "a number of bytes such as 1316"))


def _numbers(text: str) -> list[int]:
    numbers: set[int] = set()
    for item in text.split(","):
        match = re.fullmatch(r"\s*([0-9]{1,4})(?:-([0-9]{1,4}))?\s*", item)
        if not match or int(match[2] or match[1]) < int(match[1]):
            raise ConfigError(
                f"{item!r} is not a number below {MAX_NUMBERS:,} or a range such as 4-12"
            )
        numbers.update(range(int(match[1]), int(match[2] or match[1]) + 1))
    return sorted(numbers)


NUMBERS = Quantity("list", _numbers)
SHARE = Quantity("percent", parse_share)
OVERHEAD = Quantity("percent", parse_overhead)
TIME = Quantity("time", _positive_time)
RATE = Quantity("rate", parse_rate)
MEMORY = Quantity("size", parse_memory)
BURST = Quantity("time|auto", parse_burst)
DSCP = Quantity("dscp", parse_dscp)
WINDOW = Quantity("time|off", _window)

as_json = click.option(
    "--json", "as_json", is_flag=True, help="Print the summary as one JSON document."
)
metrics = click.option(
    "--metrics", metavar="HOST:PORT", help="Serve Prometheus metrics and health checks here."
)
mtu = click.option("--mtu", default=DEFAULT_MTU, metavar="BYTES", help="The largest IP packet.")
seed = click.option(
    "--seed",
    type=click.IntRange(0, 2**64 - 1),
    metavar="N",
    help=f"Picks the loss pattern.  [default: {DEFAULT_SEED}]",
)
video = click.option(
    "--video",
    "fps",
    type=Quantity("fps", partial(_whole, 1, MAX_FPS, "a whole number of frames a second")),
    help="Shape the traffic as video of so many frames a second, such as 30.",
)


def seeded(netem: "Netem", seed: int | None) -> "Netem":
    if netem.seed is not None and seed is not None:
        raise click.UsageError("--seed and a seed in --netem exclude each other; give one")
    return netem.seeded(DEFAULT_SEED if seed is None else seed)


def require_lab(module: str) -> None:
    """For a command or flag whose dependency is optional."""
    if not find_spec(module):
        raise ConfigError(
            f"this needs {module}, which is in the `lab` extra; run `pip install '.[lab]'` in "
            f"midaslink's source folder, or `pip install {module}`"
        )
