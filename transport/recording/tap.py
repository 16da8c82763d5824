"""Takes from an open session what goes into its recording."""

from typing import NamedTuple

from ..connection.connection import Connection
from ..connection.statistics.counters import PacketRecord
from ..connection.wire.packets import IPV4_HEADERS
from .blocks import Label

_LONGEST_NAME = 100


class Take(NamedTuple):
    """The arguments of `Ring.write`."""

    label: Label
    records: list[PacketRecord]
    began: float


class Tap:
    def __init__(self, connection: Connection, peer: str, date: float, now: float) -> None:
        """`date` is the same moment as `now`, in seconds since 1970."""
        self._connection, self._peer, self._date = connection, peer, round(date, 6)
        self._began = self._taken_at = now
        connection.start_recording()

    def take(self, now: float) -> list[Take]:
        """All that has happened since the last call."""
        snapshot, takes = self._connection.snapshot(), list[Take]()
        at, self._taken_at = round(self._taken_at - self._began, 3), now
        for path in self._connection.take_records():
            out = Label(
                began=self._date,
                peer=self._peer,
                code=str(snapshot.params.code),
                deadline=snapshot.params.deadline,
                path=path.number,
                name="".join(filter(str.isprintable, path.name))[:_LONGEST_NAME],
                direction="out",
                at=at,
                fates=0,
                size=0,
                missed=snapshot.stats.peer.missed,
                rtt=round(path.rtt or 0, 6),
                mtu=path.largest_datagram + IPV4_HEADERS if path.largest_datagram else 0,
            )
            back = out._replace(direction="in", missed=snapshot.stats.missed, mtu=0)
            ways = (out, path.outgoing), (back, path.incoming)
            takes += (Take(label, records, self._began) for label, records in ways if records)
        return takes
