"""The receiving end of one path: what has arrived on it, when, and the telling of that."""

from math import inf

from midaslink.fec.wrap import unwrap

from ...native.lengths import size_of
from ..stats.counters import Counters
from ..terms.terms import Terms
from ..wire.acks import LOST
from ..wire.packets import MEDIA, PIECE, PROBE, RESENT, Run
from ..wire.pieces import Pieces
from ..wire.ticket import Ticket
from .acknowledger import THIN_BYTES, Acknowledger
from .arrivals import Arrivals, Gap
from .clock import PathClock

QUEUED = 1 / 6
"""A packet delayed by this share of the deadline is acknowledged soon, however thin the stream."""

_ASKING = MEDIA, RESENT, PIECE, PROBE
_OWN_SIZE = 60_000  # about the bytes of a path that is idle, for sending and receiving
_NOTE_SIZE = 250  # and of the note of a gap, or of a run behind one


class Inlet:
    def __init__(self, terms: Terms, ticket: Ticket | None, counters: Counters) -> None:
        self.number, self.backup = (ticket.number, ticket.backup) if ticket else (0, False)
        self.counters = counters.paths[self.number]
        self.clock, self.arrivals, self.pieces = PathClock(), Arrivals(), Pieces(terms.mtu)
        self.acknowledger = Acknowledger(self.arrivals, terms.deadline, bonded=bool(ticket))
        self.heard_at, self.carried_at = -inf, -inf
        """When it last brought any packet, and one of the code."""
        self.carrier_size = 0
        """Bytes of memory that the carrier holds for it."""
        self._queued = QUEUED * terms.deadline * 1e6

    @property
    def size(self) -> int:
        """About the bytes of memory that it holds. Each part has a limit of its own."""
        notes = self.arrivals.open_gaps + self.acknowledger.held_back
        return _OWN_SIZE + _NOTE_SIZE * notes + self.pieces.size + self.carrier_size

    def acknowledge(self, run: Run, transit: int, now: float) -> None:
        """Reports and acknowledgements ask for none themselves, or there would be no end."""
        kind, first, bodies = run
        size = None
        if kind in _ASKING:
            if queued := transit - self.clock.base > self._queued:
                self.acknowledger.alert(now)
            size = THIN_BYTES if queued or kind == PROBE else size_of(bodies)
        self.acknowledger.note(first, len(bodies), size, now)

    def tape_arrivals(self, count: int, size: int, transit: int, now: float) -> None:
        if tapes := self.counters.tapes:
            tapes.incoming.add(now - transit / 1e6, count, size, now)

    def tape_losses(self, gap: Gap, burst: range) -> None:
        """The first and the last show how long it lasted. Their sizes are not known."""
        if not (tapes := self.counters.tapes):
            return
        ended = gap.noticed - unwrap(int(gap.noticed * 1e6) - gap.stamp, self.clock.base) / 1e6
        for number, count in {burst[0]: len(burst) - 1, burst[-1]: 1}.items():
            tapes.incoming.add(ended - (gap.numbers.stop - number) * gap.spacing, count, 0, LOST)


class Inlets(dict[int, Inlet]):
    """By the number of their path."""

    @property
    def size(self) -> int:
        return sum([each.size for each in self.values()])

    def shed(self, size: int, now: float) -> int:
        """Only packets that lack a piece can go."""
        return sum(each.pieces.clear() for each in self.values())
