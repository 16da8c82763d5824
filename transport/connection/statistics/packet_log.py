"""What became of every packet of one path, kept until a recorder takes it."""

from math import inf, isfinite
from typing import NamedTuple

MAX_RECORDS = 1 << 18
"""Past that, as while a disk hangs, further ones are not kept."""

DRIFT = 2e-4
"""How fast two clocks may part. The lowest delay is taken to rise no faster."""

PacketRecord = tuple[float, int, int, float]
"""Of packets that left together: when, how many, their bytes on the wire, and how much longer they
took than the log's first. In place of that last may be an acknowledgement's LOST or UNTIMED."""


class PacketLog:
    """One direction. Its times are on this end's clock."""

    def __init__(self, *, incoming: bool) -> None:
        self._records: list[PacketRecord] = []
        self._incoming = incoming
        self._first: float | None = None  # arrival less sending, of the first packet
        self._lowest, self._sent_at = inf, -inf  # the least of that, and as of when

    def add(self, sent_at: float, count: int, size: int, arrival: float) -> None:
        """Each time is on the clock of the end at which it passed."""
        transit = arrival - sent_at
        if isfinite(arrival):
            self._first = transit if self._first is None else self._first
            self._lowest = min(transit, self._lowest + DRIFT * max(sent_at - self._sent_at, 0))
            self._sent_at = max(sent_at, self._sent_at)
        time = sent_at + self._lowest if self._incoming else sent_at
        if len(self._records) < MAX_RECORDS and time < inf:
            self._records.append((time, count, size, transit - (self._first or 0)))

    def take(self) -> list[PacketRecord]:
        records, self._records = self._records, []
        return records


class PacketLogs(NamedTuple):
    outgoing: PacketLog
    incoming: PacketLog

    @classmethod
    def blank(cls) -> "PacketLogs":
        return cls(PacketLog(incoming=False), PacketLog(incoming=True))


class PathRecords(NamedTuple):
    """What a recorder takes of one path."""

    number: int
    name: str
    rtt: float | None
    largest_datagram: int | None
    """That passes, if the path has turned out to carry less than the MTU."""
    outgoing: list[PacketRecord]
    incoming: list[PacketRecord]
