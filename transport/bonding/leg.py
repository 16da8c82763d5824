"""What a carrier gives a bond, and what the legs of one bond share."""

from math import inf
from typing import Protocol

from ..inputs.address import Path
from ..session.carrier import Batch
from ..session.errors import ConnectError
from ..session.stats.counters import Counters
from ..session.strand import Strand
from ..session.stream import Stream
from ..session.terms.options import Options
from ..session.terms.terms import Terms
from ..session.wire.packets import BadPacketError
from ..session.wire.ticket import Ticket


class Leg(Protocol):
    """One end of one connection of a carrier, from the handshake on."""

    failure: ConnectError | None
    """Set if the handshake has failed, or the carrier has ended the connection."""

    @property
    def strand(self) -> Strand | None:
        """Set once it is a path of the session."""

    @property
    def path(self) -> Path: ...

    @property
    def wake_at(self) -> float:
        """For the carrier's own timers."""

    def receive(self, packets: list[bytes], path: Path, now: float) -> None: ...

    def poll(self, now: float) -> list[Batch]:
        """The carrier's own packets, and those that the session has for this path."""

    def close(self, now: float) -> list[Batch]: ...


class Hub:
    def __init__(self) -> None:
        self.counters = Counters()
        self.stream: Stream | None = None
        self.mark = b""
        """The server's name for the session. It has none unless it is bonded."""
        self.inspect_at = -inf
        """When a server should look for legs that have been replaced, or have fallen silent."""
        self._serials: dict[int, int] = {}

    @property
    def is_over(self) -> bool:
        """Whether the session has ended, and sent its last report."""
        return bool(self.stream and self.stream.outcome and self.stream.wake_at == inf)

    def attach(
        self, terms: Terms, options: Options, ticket: Ticket | None, room: int, now: float
    ) -> Strand:
        """Make a leg a path. The first opens the session. Raises BadPacketError."""
        if ticket:
            if ticket.serial <= self._serials.get(ticket.number, -1):
                raise BadPacketError("duplicate")
            self._serials[ticket.number] = ticket.serial
        if self.stream and ticket:
            self.stream.add_path(ticket, room, now)
            self.inspect_at = -inf
        else:
            self.stream = Stream(terms, options, room, self.counters, now, ticket)
        strand = Strand(self.stream, ticket.number if ticket else 0)
        strand.counters.backup, strand.counters.connecting = bool(ticket and ticket.backup), False
        return strand
