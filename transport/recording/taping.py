"""Takes from an open session what goes into its recording."""

from typing import NamedTuple

from ..inputs.address import IPV4_HEADERS
from ..session.stats.tape import Fate
from ..session.stream import Stream
from .blocks import Label

_LONGEST_NAME = 100


class Take(NamedTuple):
    """The arguments of `Ring.write`."""

    label: Label
    fates: list[Fate]
    began: float


class Taping:
    def __init__(self, stream: Stream, peer: str, date: float, now: float) -> None:
        """`date` is the same moment as `now`, in seconds since 1970."""
        self._stream, self._peer, self._date, self._began = stream, peer, round(date, 6), now
        self._taken_at = now
        stream.counters.start_tapes()

    def take(self, now: float) -> list[Take]:
        """All that has happened since the last call."""
        stream, takes = self._stream, []
        stats, at, self._taken_at = stream.stats(), round(self._taken_at - self._began, 3), now
        for number, counters in stream.counters.paths.items():
            if not (counters.tapes and (path := stream.sender.paths.get(number))):
                continue
            name = "".join(filter(str.isprintable, counters.name))[:_LONGEST_NAME]
            largest = path.size.largest_datagram
            out = Label(
                began=self._date,
                peer=self._peer,
                code=str(stream.terms.code),
                deadline=stream.terms.deadline,
                path=number + 1,
                name=name,
                direction="out",
                at=at,
                fates=0,
                size=0,
                missed=stats.peer.missed,
                rtt=round(path.model.rtt or 0, 6),
                mtu=largest + IPV4_HEADERS if largest else 0,
            )
            labels = out, out._replace(direction="in", missed=stats.missed, mtu=0)
            for label, tape in zip(labels, counters.tapes, strict=True):
                if fates := tape.take():
                    takes.append(Take(label, fates, self._began))
        return takes
