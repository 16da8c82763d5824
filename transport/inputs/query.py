"""The options after the question mark of an address, and the values that several of them take."""

from collections.abc import Callable
from typing import TypeVar
from urllib.parse import unquote

from midaslink.fec import ConfigError

from .address import as_address

_T = TypeVar("_T")


def without_options(text: str) -> str:
    """What is no text stays as it is, for the error that it will draw."""
    return text.partition("?")[0] if isinstance(text, str) else text


def with_options(start: _T, text: str, apply: Callable[[_T, str, str], _T]) -> _T:
    """`apply` is given each name and value in turn. Its errors come to quote the whole `text`."""
    seen = set()
    for option in filter(None, str(text).strip().partition("?")[2].split("&")):
        name, _, value = option.partition("=")
        if name in seen:
            raise ConfigError(f"{text!r} gives {name} twice; an address has one of each option")
        seen.add(name)
        try:
            start = apply(start, name, _unescaped(value))
        except ConfigError as error:
            raise ConfigError(f"in {text!r}: {error}") from None
    return start


def _unescaped(value: str) -> str:
    """The percent sign in fe80::1%12 is no escape."""
    return value if as_address(value) else unquote(value)


def whole(name: str, value: object, allowed: range, example: int) -> int:
    text = str(value)
    if not (text.isascii() and text.isdigit() and len(text) < 10 and int(text) in allowed):
        raise ConfigError(
            f"{name} is a number from {allowed[0]} to {allowed[-1]}, as in {name}={example}, "
            f"and not {value!r}"
        )
    return int(text)


def checked_via(via: object) -> str:
    name = via.strip() if isinstance(via, str) else ""
    if not name or not name.isprintable() or any(sign in name for sign in " ,/&="):
        raise ConfigError(
            f"{via!r} is not one interface, pattern or local address, such as wwan0, 'wwan*' or "
            "192.168.8.100; give via once for each"
        )
    return name
