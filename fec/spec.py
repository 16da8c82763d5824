"""Spec strings such as `midas:N=2,B=9,T=12`: one grammar for the library and every command."""

import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import MISSING, fields
from difflib import get_close_matches
from fractions import Fraction
from functools import lru_cache
from typing import Any, Protocol, runtime_checkable
from weakref import WeakValueDictionary

from .code import MAX_SEEDS, FixedCode
from .elastic.code import Burst, ElasticCode
from .errors import ConfigError
from .families import FAMILIES, Family
from .families.layout import most_bytes
from .units import parse_burst, parse_overhead, parse_share, parse_time


@runtime_checkable
class Code(Protocol):
    """What `parse_code` gives. `str(code)` is a spec that parses to the same code."""

    @property
    def rate(self) -> Fraction:
        """The share of what is sent that is source."""

    @property
    def delay(self) -> int | None:
        """T: a frame's repairs travel in this many more. None for the elastic code."""


KnownCode = FixedCode | ElasticCode
"""Every `Code` is one of these, whose other members are internal."""

_ELASTIC_EXAMPLE = "elastic:deadline=100ms,burst=70ms"
_ELASTIC_PARAMETERS: dict[str, Callable[[str], Any]] = {
    "deadline": parse_time,
    "burst": parse_burst,
    "jitter": parse_time,
    "loss": parse_share,
    "max_overhead": parse_overhead,
}

MAX_SPEC = 200
_COUNT = re.compile(r"[0-9]{1,6}")

MAX_PEER_TABLES = 40 << 20
"""Bytes for the tables of a code that a peer names. They must fit a session's memory."""

_verified = lru_cache(maxsize=32)(FixedCode.verified)
_in_use: WeakValueDictionary[tuple[Family, int], FixedCode] = WeakValueDictionary()


def parse_code(spec: str) -> Code:
    """The code that `spec` names, with a verified seed. Raises ConfigError if there is none."""
    return as_code(spec)


def peer_code(spec: str, seed: int) -> KnownCode:
    """The code that a peer has verified. Only its size is checked here.

    Peers that name the same code share its tables, which go with the last of them.
    """
    with _blaming(spec):
        if elastic := _elastic(spec, {}):
            return elastic
        if seed >= MAX_SEEDS:
            raise ConfigError(f"its seed must be below {MAX_SEEDS}")
        name = _family(spec), seed
        code = _in_use.setdefault(name, FixedCode(*name))
        before = most_bytes.set(MAX_PEER_TABLES)
        try:
            code.check_limits()
        finally:
            most_bytes.reset(before)
        return code


def as_code(code: Code | str, **options: Burst | None) -> KnownCode:
    """`options` are elastic parameters. They fill in what an elastic spec leaves unsaid."""
    given = {key: value for key, value in options.items() if value is not None}
    if isinstance(code, ElasticCode) and given:
        code = str(code)
    if isinstance(code, KnownCode):
        return code
    if not isinstance(code, str):
        raise ConfigError(
            "a code is a spec such as 'ms:B=11,T=12', or the result of "
            f"parse_code, not {type(code).__name__}"
        )
    with _blaming(code):
        return _elastic(code, given) or _verified(_family(code))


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


def _elastic(spec: str, given: dict[str, Any]) -> ElasticCode | None:
    name, _, parameters = spec.partition(":")
    if name.strip().lower() != "elastic":
        return None
    values = _parameters(parameters, _ELASTIC_PARAMETERS, _ELASTIC_EXAMPLE)
    stated = {key: _ELASTIC_PARAMETERS[key](value) for key, value in values.items()}
    for key, value in stated.items():
        if key in given and _rounded(given[key]) != _rounded(value):
            raise ConfigError(
                f"it has a {key} of its own, {values[key]}, and another was given beside it; "
                "give only one of the two"
            )
    return ElasticCode.choose(**given | stated)


def _rounded(value: Burst) -> Burst:
    return value if isinstance(value, str) else round(value, 6)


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
