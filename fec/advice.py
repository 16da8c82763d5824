"""Which code to use instead, when one cannot carry a frame or meet a deadline."""

from contextlib import suppress
from functools import lru_cache
from math import floor

from .code import FixedCode
from .elastic.code import ElasticCode
from .errors import ConfigError
from .families import Family
from .families.base import MAX_PACKETS, Delayed
from .families.reshaped import Reshaped


@lru_cache(maxsize=256)
def code_for_frame(code: FixedCode, length: int, packet_size: int) -> str | None:
    """A spec with the same delay and burst in time whose frames may be `length` bytes long."""
    family = code.family
    needed = -(-length * family.M // max(code.largest_frame(packet_size), 1))
    for packets in range(needed, min(needed + needed // 8 + 3, MAX_PACKETS + 1)):
        for wider in _widened(family, packets):
            if wider.largest_frame(packet_size) >= length:
                return str(wider)
    return None


def code_for_deadline(code: FixedCode, interval: float, deadline: float) -> str | None:
    """A spec that meets the deadline: the same family with a shorter delay, or the elastic code."""
    family, delay = code.family, floor(deadline / interval + 1e-6) - 1
    with suppress(ConfigError):
        if isinstance(family, Delayed):
            return str(family.shortened(delay))
    with suppress(ConfigError):
        return str(ElasticCode.choose(deadline))
    return None


@lru_cache(maxsize=8)
def _widened(family: Family, packets: int) -> list[FixedCode]:
    """The family with more packets a frame or, where that is over a limit, a reshaped code."""
    with suppress(ConfigError):
        code = FixedCode(family.widened(packets), 0)
        code.check_limits()
        return [code]
    if isinstance(family, Reshaped):
        return []
    with suppress(ConfigError):
        return _widened(Reshaped(M=family.M, B=family.promise.burst, T=family.delay), packets)
    return []
