"""Which code to use instead, when one cannot carry a frame."""

from contextlib import suppress
from functools import lru_cache

from .code import FixedCode
from .errors import ConfigError
from .families import Family
from .families.reshaped import Reshaped


def code_for_frame(code: FixedCode, length: int, packet_size: int) -> str | None:
    """A spec with the same delay and burst in time whose frames may be `length` bytes long."""
    family = code.family
    needed = -(-length * family.M // max(code.largest_frame(packet_size), 1))
    for packets in range(needed, needed + needed // 8 + 3):
        for wider in _widened(family, packets):
            if wider.largest_frame(packet_size) >= length:
                return str(wider)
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
