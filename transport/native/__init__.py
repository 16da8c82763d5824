"""The transport's C extension, and the two questions that every layer asks of a list of packets."""

from midaslink.fec.kernel.twins import Twins

compiled = Twins("midaslink.transport.native._native")


@compiled
def size_of(packets: list[bytes], extra: int = 0, /) -> int:
    """Their bytes, with so many more for each."""
    return sum(map(len, packets)) + len(packets) * extra


@compiled
def longest(packets: list[bytes], /) -> int:
    return max(map(len, packets), default=0)
