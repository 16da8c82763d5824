"""The receiving half of a session: packets in, messages and feedback out."""

from math import inf

from midaslink.fec import MalformedPacketError
from midaslink.fec.wrap import unwrap

from ..paths.clock import PathClock
from ..stats.counters import Counters
from ..terms.coding import decoder_for, exceeds_promise, framing
from ..terms.terms import Terms
from ..wire.packets import ENVELOPE
from .arrivals import Arrivals
from .delivery import Delivery
from .inbox import Inbox
from .observer import Observer

_Envelope = tuple[int, int, int]


class Receiver:
    def __init__(self, terms: Terms, room: int, counters: Counters, now: float) -> None:
        self.clock, self.arrivals, self.inbox = PathClock(), Arrivals(), Inbox(counters)
        self.delivery = Delivery(terms, counters, self.inbox)
        self.observer = Observer(self.arrivals, terms.deadline, asks=terms.adaptive, now=now)
        self.covered = 0.0
        """The longest outage that the peer says it protects against."""
        self._terms, self._counters = terms, counters
        self._decoder = decoder_for(terms)
        self._framing = framing(terms, room)
        self._pause_unit = terms.deadline / 255
        self._prune_at = -inf

    def admit(self, first: int, count: int, stamp: int, now: float) -> None:
        """Note a run of any kind. Raises BadPacketError if it is not new."""
        if gap := self.arrivals.admit(first, count, stamp, now):
            self.observer.saw_gap(gap)
            self.count_losses(now - self._terms.deadline)
        self._counters.packets_received += count

    def receive(self, packets: list[bytes], transit: int, resent: bool, now: float) -> None:
        """Take a run of the code's packets. Those that are malformed are counted."""
        size = sum(map(len, packets)) + len(packets) * self._framing
        self.observer.saw_media(len(packets), size, transit, self.clock.base, now)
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
