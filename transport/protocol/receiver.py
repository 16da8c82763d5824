"""The receiving half of a session: packets of the code in, messages out."""

from midaslink.fec import Decoder, MalformedPacketError
from midaslink.fec.decoder import Repaired
from midaslink.fec.wrap import unwrap

from .clock import PathClock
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
        self._decoder = Decoder(terms.code)
        self._pause_unit = terms.deadline / 255

    def receive(self, packet: bytes, now: float) -> None:
        try:
            frames = self._decoder.decode(packet)
        except MalformedPacketError:
            raise BadPacketError("malformed") from None
        delivery = self.delivery
        for frame in frames:
            data = frame[1]
            if len(data) >= ENVELOPE.size:
                sequence, stamp, pause = ENVELOPE.unpack_from(data)
                delivery.add(
                    unwrap(sequence, delivery.next),
                    data[ENVELOPE.size :],
                    type(frame) is Repaired,
                    self.clock.earliest_arrival(stamp, now),
                    pause * self._pause_unit,
                    now,
                )
