"""Spec strings such as `midas:N=2,B=9,T=12`: one grammar for the library and every command."""

import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import MISSING, fields
from difflib import get_close_matches
from functools import lru_cache
from typing import Any

from .code import MAX_SEEDS, FixedCode
from .elastic.code import ElasticCode
from .errors import ConfigError
from .families import FAMILIES, Family
from .units import parse_burst, parse_overhead, parse_percent, parse_time

Code = FixedCode | ElasticCode

_ELASTIC_EXAMPLE = "elastic:deadline=100ms,burst=70ms"
_ELASTIC_PARAMETERS: dict[str, Callable[[str], Any]] = {
    "deadline": parse_time,
    "burst": parse_burst,
    "jitter": parse_time,
    "loss": parse_percent,
    "max_overhead": parse_overhead,
}

MAX_SPEC = 200
_COUNT = re.compile(r"[0-9]{1,6}")


@lru_cache(maxsize=32)
def parse_code(spec: str) -> Code:
    """The code that `spec` names, with a verified seed. Raises ConfigError if there is none."""
    with _blaming(spec):
        return _elastic(spec) or FixedCode.verified(_family(spec))


@lru_cache(maxsize=8)
def peer_code(spec: str, seed: int) -> Code:
    """The code that a peer has verified. Only its size is checked here."""
    with _blaming(spec):
        if elastic := _elastic(spec):
            return elastic
        if seed >= MAX_SEEDS:
            raise ConfigError(f"its seed must be below {MAX_SEEDS}")
        code = FixedCode(_family(spec), seed)
        code.check_limits()
        return code


def as_code(code: Code | str) -> Code:
    return parse_code(code) if isinstance(code, str) else code


def as_fixed_code(code: Code | str) -> FixedCode:
    if not isinstance(code := as_code(code), FixedCode):
        raise ConfigError(f"{code} needs a clock, so it runs only in sessions; use a fixed code")
    return code


@contextmanager
def _blaming(spec: str) -> Iterator[None]:
    if len(spec) > MAX_SPEC:
        raise ConfigError(f"a code's spec is limited to {MAX_SPEC} characters")
    try:
        yield
    except ConfigError as error:
        raise ConfigError(f"code {spec!r}: {error}") from None


def _elastic(spec: str) -> ElasticCode | None:
    name, _, parameters = spec.partition(":")
    if name.strip().lower() != "elastic":
        return None
    values = _parameters(parameters, _ELASTIC_PARAMETERS, _ELASTIC_EXAMPLE)
    return ElasticCode.choose(**{key: _ELASTIC_PARAMETERS[key](values[key]) for key in values})


def _family(spec: str) -> Family:
    name, _, parameters = spec.partition(":")
    name = name.strip().lower()
    if name not in FAMILIES:
        close = get_close_matches(name, FAMILIES, n=1)
        raise ConfigError(
            f"there is no such family; choose from elastic, {', '.join(FAMILIES)}, "
            f"as in {FAMILIES[close[0] if close else 'midas'].example}"
        )
    family = FAMILIES[name]
    values = _parameters(parameters, [field.name for field in fields(family)], family.example)
    for field in fields(family):
        if field.default is MISSING and field.name not in values:
            raise ConfigError(f"{field.name} is missing, as in {family.example}")
    for key, value in values.items():
        if not _COUNT.fullmatch(value):
            raise ConfigError(f"{key} must be a whole number below the limit of 1,000,000")
    return family(**{key: int(value) for key, value in values.items()})


def _parameters(text: str, known: Collection[str], example: str) -> dict[str, str]:
    values: dict[str, str] = {}
    for item in filter(str.strip, text.split(",")):
        key, equals, value = (part.strip() for part in item.partition("="))
        if not equals:
            raise ConfigError(f"{key!r} needs a value, as in {example}")
        if key not in known:
            raise ConfigError(f"{key!r} is not one of its parameters: {', '.join(sorted(known))}")
        if key in values:
            raise ConfigError(f"{key} is given twice")
        values[key] = value
    return values
