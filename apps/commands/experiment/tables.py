"""Checks the tables of an experiment file: their keys, their kinds and their ranges."""

from collections.abc import Callable
from difflib import get_close_matches
from typing import Any

from midaslink.fec import ConfigError

Table = dict[str, Any]

_KINDS = {int: "a whole number", str: "text in quotes", list: "a list", bool: "true or false"}
_EXAMPLES = {"duration": "10s", "interval": "10ms", "deadline": "100ms", "max_rate": "2mbit"}


def check(table: Table, keys: dict[str, type], where: str) -> None:
    for key, value in table.items():
        if key not in keys:
            close = get_close_matches(key.lower(), keys, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"use {', '.join(keys)}"
            raise ConfigError(f"{key!r} is not a key of {where}; {hint}")
        if type(value) is not keys[key]:
            example = f', such as "{_EXAMPLES[key]}"' if key in _EXAMPLES else ""
            raise ConfigError(f"{key} must be {_KINDS[keys[key]]}{example}")


def entries(
    parent: Table, name: str, main: str, keys: dict[str, type], *, instead: str | None = None
) -> list[Table]:
    """Each is a table with the main key or the one `instead`, or just the text of its main key."""
    tables = [each if isinstance(each, dict) else {main: each} for each in parent.get(name, [])]
    if not tables:
        raise ConfigError(f"it needs at least one entry in {name}")
    for table in tables:
        check(table, keys, f"an entry in {name}")
        if main not in table and instead not in table:
            raise ConfigError(
                f"each entry in {name} needs {main}" + f" or {instead}" * bool(instead)
            )
    return tables


def check_labels(labels: list[str], name: str) -> None:
    if twice := next((label for label in labels if labels.count(label) > 1), None):
        raise ConfigError(f"{twice!r} is in {name} twice; give each its own label")


def within(
    table: Table, key: str, default: Any, low: float, high: float, parse: Callable[[Any], Any] = int
) -> Any:
    try:
        value = parse(table.get(key, default))
    except ConfigError as error:
        raise ConfigError(f"{key}: {error}") from None
    if not low <= value <= high:
        raise ConfigError(f"{key} must be from {low:g} to {high:g}")
    return value
