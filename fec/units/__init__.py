"""Quantities as people write them: 10ms, 0.5%, 4mbit."""

import re
from decimal import Decimal
from typing import Literal

from ..errors import ConfigError

_QUANTITY = re.compile(r"((?:\d{1,20}\.?\d{0,20}|\.\d{1,20})(?:e[-+]?\d{1,2})?) ?([a-zµ%/]*)")

_SECONDS = {
    **dict.fromkeys(("us", "µs", "usec", "usecs"), Decimal("1e-6")),
    **dict.fromkeys(("ms", "msec", "msecs"), Decimal("1e-3")),
    **dict.fromkeys(("s", "sec", "secs"), Decimal(1)),
    **dict.fromkeys(("m", "min"), Decimal(60)),
    "h": Decimal(3600),
}
_PREFIXES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "ki": 2**10, "mi": 2**20, "gi": 2**30}
_BITS_A_SECOND = {
    prefix + unit: Decimal(scale)
    for prefix, scale in _PREFIXES.items()
    for unit in ("bit", "bit/s")
}
_BYTES_A_SECOND = {prefix + "bps": Decimal(8 * scale) for prefix, scale in _PREFIXES.items()}
_BYTES = {prefix + "b": Decimal(scale) for prefix, scale in _PREFIXES.items()}
_SHARES = dict.fromkeys(("%", ""), Decimal("0.01"))


def _parse(text: str, units: dict[str, Decimal], expected: str) -> float:
    match = _QUANTITY.fullmatch(text.strip().lower())
    if not match or match[2] not in units:
        raise ConfigError(f"{text!r} is not {expected}")
    return float(Decimal(match[1]) * units[match[2]])


def parse_time(text: str) -> float:
    """Seconds. Only zero may come without a unit."""
    if text.strip() == "0":
        return 0.0
    return _parse(text, _SECONDS, "a time with a unit, such as 10ms or 2s")


def parse_burst(text: str) -> float | Literal["auto"]:
    return "auto" if text.strip().lower() == "auto" else parse_time(text)


def parse_overhead(text: str) -> float:
    return parse_share(text, most=10)


def parse_share(text: str, most: float = 1) -> float:
    """A bare 0.5 is 0.5% in netem and 50% in the library, so this takes it as neither."""
    if (share := parse_percent(text, most)) and "%" not in text:
        raise ConfigError(f"{text!r} needs a % sign, as in 0.5% or 50%")
    return share


def parse_percent(text: str, most: float = 1) -> float:
    """A share from 0 to `most`. As in netem, the sign is optional: 0.1 is 0.1%."""
    expected = f"a percentage from 0% to {most:.0%}"
    share = _parse(text, _SHARES, expected)
    if share > most:
        raise ConfigError(f"{text!r} is not {expected}")
    return share


def parse_rate(text: str) -> float:
    """Bits a second. It refuses `bps`, which is bits to most people and bytes to tc."""
    rate, written = parse_tc_rate(text), text.strip().lower()
    if written.endswith("bps"):
        bits = written.removesuffix("bps").replace(" ", "") + "bit"
        raise ConfigError(f"{text!r} could mean bits or bytes a second; for bits write {bits}")
    return rate


def parse_tc_rate(text: str) -> float:
    """Bits a second. As in tc, `bps` is bytes a second."""
    expected = "a rate above zero with a unit, such as 500kbit or 4mbit"
    if not (rate := _parse(text, _BITS_A_SECOND | _BYTES_A_SECOND, expected)):
        raise ConfigError(f"{text!r} is not {expected}")
    return rate


def parse_memory(text: str) -> int:
    """Bytes."""
    return int(_parse(text, _BYTES, "a size with a unit, such as 512MiB or 2GB"))


def format_time(seconds: float) -> str:
    """The inverse of `parse_time`, to the microsecond."""
    number, unit = (f"{seconds:.6f}", "s") if seconds >= 1 else (f"{seconds * 1e3:.3f}", "ms")
    return number.rstrip("0").rstrip(".") + unit
