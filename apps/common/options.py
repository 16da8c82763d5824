"""Flags that mean the same in every command."""

from collections.abc import Callable

import click

from midaslink.fec import ConfigError
from midaslink.fec.units import parse_rate, parse_time


class Quantity(click.ParamType[float]):
    def __init__(self, name: str, parse: Callable[[str], float]) -> None:
        self.name, self._parse = name, parse

    def convert(self, value: object, param: click.Parameter | None, ctx: object) -> float:
        try:
            return self._parse(str(value))
        except ConfigError as error:
            self.fail(str(error), param)


def _positive_time(text: str) -> float:
    if not (seconds := parse_time(text)):
        raise ConfigError("the time must be above zero")
    return seconds


TIME = Quantity("time", _positive_time)
RATE = Quantity("rate", parse_rate)
SPAN = Quantity("time", parse_time)
"""A time that may be zero."""

as_json = click.option(
    "--json", "as_json", is_flag=True, help="Print the summary as one JSON document."
)
