"""The receiving half of a session: packets of the code in, messages out."""

from math import inf

from midaslink.fec import MalformedPacketError
from midaslink.fec.wrap import unwrap

from .clock import PathClock
from .coding import decoder_for
from .delivery import Delivery
from .inbox import Inbox
from .stats import Counters
from .terms import Terms
from .wire import ENVELOPE, BadPacketError


class Receiver:
    def __init__(self, terms: Terms, counters: Counters) -> None:
        self.clock = PathClock()
        self.inbox = Inbox(counters)
        self.delivery = Delivery(terms, counters, self.inbox)
        self._decoder = decoder_for(terms)
        self._mtu = terms.mtu
        self._pause_unit = terms.deadline / 255
        self._prune_every, self._prune_at = max(3 * terms.deadline, 5), -inf

    def tidy(self, now: float) -> None:
        if now >= self._prune_at:
            self._prune_at = now + self._prune_every
            self._decoder.prune()

    def receive(self, packet: bytes, now: float) -> None:
        if len(packet) > self._mtu:  # the decoder's memory follows the packets' size
            raise BadPacketError("malformed")
        try:
            frames = self._decoder.decode(packet)
        except MalformedPacketError:
            raise BadPacketError("malformed") from None
        delivery = self.delivery
        for data, repaired in frames:
            if len(data) >= ENVELOPE.size:
                sequence, stamp, pause = ENVELOPE.unpack_from(data)
                delivery.add(
                    unwrap(sequence, delivery.next),
                    data[ENVELOPE.size :],
                    repaired,
                    self.clock.earliest_arrival(stamp, now),
                    pause * self._pause_unit,
                    now,
                )
