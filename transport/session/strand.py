"""One path of an open session, as its carrier holds it."""

from .stream import Stream
from .wire.packets import Run


class Strand:
    def __init__(self, stream: Stream, number: int) -> None:
        self._stream, self.path_number = stream, number
        self._path, self._inlet = stream.sender.paths[number], stream.receiver.inlets[number]
        self.counters = self._inlet.counters
        self.outgoing = self._path.outgoing
        """What the carrier has yet to take. It empties this list."""

    @property
    def heard_at(self) -> float:
        """Or when it joined, if nothing has come since."""
        return max(self._inlet.heard_at, self._path.presence.since)

    @property
    def newest(self) -> int:
        """The highest number that has come, by which the carrier opens the next packets."""
        return self._inlet.arrivals.newest

    @property
    def room(self) -> int:
        """The longest body that the path is known to carry."""
        return self._path.size.room

    @property
    def gone(self) -> bool:
        """Whether it has left the session, or another has taken its place."""
        return self._path.presence.gone

    def receive(self, run: Run, stamp: int, now: float) -> None:
        """Take packets that the carrier has checked. Raises BadPacketError."""
        if not self._path.presence.gone:
            self._stream.receive(self._path, self._inlet, run, stamp, now)

    def take_outgoing(self) -> list[Run]:
        runs = self.outgoing[:]
        self.outgoing.clear()
        return runs

    def tell(self, kind: int, body: bytes, now: float) -> None:
        """Send a packet of the carrier's own."""
        self._stream.sender.tell(self._path, kind, body, now)

    def number(self) -> int:
        """For a packet that the carrier sends elsewhere."""
        return self._path.ledger.number()

    def block(self, blocked: bool) -> None:
        """The carrier says whether it can take nothing just now."""
        self._stream.sender.block(self._path, blocked)

    def carrier_holds(self, size: int) -> None:
        """The carrier says how much memory it has for this path."""
        self._inlet.carrier_size = size

    def leave(self, now: float) -> None:
        self._stream.sender.remove_path(self._path, now)
