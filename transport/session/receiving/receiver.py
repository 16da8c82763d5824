"""The receiving half of a session: packets in, messages and acknowledgements out."""

from math import inf

from midaslink.fec import MalformedPacketError
from midaslink.fec.wrap import unwrap

from ..stats.counters import Counters
from ..terms.coding import decoder_for, exceeds_promise
from ..terms.terms import Terms
from ..wire.packets import ENVELOPE, LONGEST_PAUSE, MEDIA, PIECE, PROBE, RESENT, Run
from ..wire.pieces import Pieces
from .acknowledger import THIN_BYTES, Acknowledger
from .arrivals import Arrivals, Gap
from .clock import PathClock
from .delivery import Delivery
from .inbox import Inbox

QUEUED = 1 / 6
"""A packet delayed by this share of the deadline is acknowledged soon, however thin the stream."""

_Envelope = tuple[int, int, int]


class Receiver:
    def __init__(self, terms: Terms, counters: Counters) -> None:
        self.clock, self.arrivals, self.inbox = PathClock(), Arrivals(), Inbox(counters)
        self.delivery = Delivery(terms, counters, self.inbox)
        self.acknowledger = Acknowledger(self.arrivals, terms.deadline)
        self.covered = 0.0
        """The longest outage that the peer says it protects against."""
        self._terms, self._counters = terms, counters
        self._decoder = decoder_for(terms)
        self._pieces = Pieces(terms.mtu)
        self._pause_unit = terms.deadline / LONGEST_PAUSE
        self._queued = QUEUED * terms.deadline * 1e6
        self._prune_at = -inf

    @property
    def newest(self) -> int:
        """The highest packet number so far."""
        return self.arrivals.newest

    def admit(self, run: Run, stamp: int, now: float) -> Gap | None:
        """Note a run of any kind. Raises BadPacketError if it is not new."""
        _, first, bodies = run
        if gap := self.arrivals.admit(first, len(bodies), stamp, now):
            self.count_losses(now - self._terms.deadline)
        self._counters.packets_received += len(bodies)
        return gap

    def acknowledge(self, run: Run, transit: int, now: float) -> None:
        """Reports and acknowledgements ask for none themselves, or there would be no end."""
        kind, first, bodies = run
        size = None
        if kind in (MEDIA, RESENT, PIECE, PROBE):
            if queued := transit - self.clock.base > self._queued:
                self.acknowledger.alert(now)
            size = THIN_BYTES if queued or kind == PROBE else sum(map(len, bodies))
        self.acknowledger.note(first, len(bodies), size, now)

    def take_piece(self, number: int, piece: bytes, now: float) -> None:
        """Raises BadPacketError."""
        if whole := self._pieces.add(number, piece):
            self.receive([whole[1]], whole[0] == RESENT, now)

    def receive(self, packets: list[bytes], resent: bool, now: float) -> None:
        """Take a run of the code's packets. Those that are malformed are counted."""
        decode, mtu, frames = self._decoder.decode, self._terms.mtu, []
        for packet in packets:
            try:
                if len(packet) > mtu:  # the decoder's memory follows the packets' size
                    raise MalformedPacketError("a packet is over the MTU")
                frames += decode(packet, resent)
            except MalformedPacketError:
                self._counters.rejected["malformed"] += 1
        for (low, stamp, pause), repaired, messages in _sent_together(frames):
            origin = self.clock.earliest_arrival(stamp, now)
            if repaired:
                self._counters.repair_delays.add(now - origin, len(messages))
            first = unwrap(low, self.delivery.next)
            self.delivery.add(first, messages, repaired, origin, pause * self._pause_unit, now)

    def tidy(self, now: float) -> None:
        """Call this about once a second."""
        self.count_losses(now - self._terms.deadline)
        self.arrivals.reordering *= 0.95
        if now >= self._prune_at:
            self._prune_at = now + max(3 * self._terms.deadline, 5)
            self._decoder.prune()

    def count_losses(self, before: float) -> None:
        """Only a gap that has stood for a deadline is loss, since reordering is not."""
        counters = self._counters
        for packets, seconds in self.arrivals.settle(before):
            counters.packets_lost += packets
            counters.bursts.add(packets)
            counters.uncovered_bursts += exceeds_promise(
                self._terms, packets, seconds, self.covered
            )


def _sent_together(frames: list[tuple[bytes, bool]]) -> list[tuple[_Envelope, bool, list[bytes]]]:
    """Consecutive messages with one stamp and one fate, each group under its first envelope."""
    groups: list[tuple[_Envelope, bool, list[bytes]]] = []
    size, follower = ENVELOPE.size, None
    for frame, repaired in frames:
        if len(frame) >= size:
            low, stamp, _ = envelope = ENVELOPE.unpack_from(frame)
            if (envelope, repaired) != follower:
                messages: list[bytes] = []
                groups.append((envelope, repaired, messages))
            messages.append(frame[size:])
            follower = (low + 1, stamp, 0), repaired
    return groups
