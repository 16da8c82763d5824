"""The receiving half of a session: packets in, messages and feedback out."""

from math import inf

from midaslink.fec import MalformedPacketError
from midaslink.fec.code import FixedCode
from midaslink.fec.wrap import unwrap

from ..adapt.observer import Observer
from .arrivals import Arrivals
from .clock import PathClock
from .coding import decoder_for
from .delivery import Delivery
from .inbox import Inbox
from .stats import Counters
from .terms import IPV4_SAVING, Terms
from .wire import ENVELOPE, BadPacketError


class Receiver:
    def __init__(self, terms: Terms, room: int, counters: Counters, now: float) -> None:
        self.clock, self.arrivals, self.inbox = PathClock(), Arrivals(), Inbox(counters)
        self.delivery = Delivery(terms, counters, self.inbox)
        self.observer = Observer(self.arrivals, terms.deadline, asks=terms.adaptive, now=now)
        self.covered = 0.0
        """The longest outage that the peer says it protects against."""
        self._terms, self._counters = terms, counters
        self._decoder = decoder_for(terms)
        self._framing = terms.mtu - room - IPV4_SAVING
        self._pause_unit = terms.deadline / 255
        self._prune_at = -inf

    def admit(self, number: int, stamp: int, now: float) -> None:
        """Note any packet. Raises BadPacketError if it is not new."""
        if gap := self.arrivals.admit(number, stamp, now):
            self.observer.saw_gap(gap)
            self.count_losses(now - self._terms.deadline)
        self._counters.packets_received += 1

    def receive(self, packet: bytes, transit: int, resent: bool, now: float) -> None:
        if len(packet) > self._terms.mtu:  # the decoder's memory follows the packets' size
            raise BadPacketError("malformed")
        self.observer.saw_media(len(packet) + self._framing, transit, self.clock.base, now)
        try:
            frames = self._decoder.decode(packet, resent)
        except MalformedPacketError:
            raise BadPacketError("malformed") from None
        delivery = self.delivery
        for data, repaired in frames:
            if len(data) >= ENVELOPE.size:
                low, stamp, pause = ENVELOPE.unpack_from(data)
                origin = self.clock.earliest_arrival(stamp, now)
                if repaired:
                    self._counters.repair_delays.add(now - origin)
                sequence = low if low == delivery.next else unwrap(low, delivery.next)
                delivery.add(
                    sequence, data[ENVELOPE.size :], repaired, origin, pause * self._pause_unit, now
                )

    def tidy(self, now: float) -> None:
        """Call this about once a second."""
        self.count_losses(now - self._terms.deadline)
        self.arrivals.reordering *= 0.95
        if now >= self._prune_at:
            self._prune_at = now + max(3 * self._terms.deadline, 5)
            self._decoder.prune()

    def count_losses(self, before: float) -> None:
        """Only a gap that has stood for a deadline is loss, since reordering is not."""
        counters, code = self._counters, self._terms.code
        for packets, seconds in self.arrivals.settle(before):
            counters.packets_lost += packets
            counters.bursts.add(packets)
            if isinstance(code, FixedCode):
                counters.uncovered_bursts += packets > code.family.promise.burst
            else:
                counters.uncovered_bursts += seconds > self.covered and (
                    packets > 1 or not self.covered
                )
