"""The sending half of a session: messages in, packets of the code out."""

from math import inf

from midaslink.fec.wrap import MASK

from .coding import check_size, encoder_for, largest_message
from .options import Options
from .stats import Counters
from .terms import Terms
from .wire import ENVELOPE, stamp


class Sender:
    def __init__(self, terms: Terms, options: Options, room: int, counters: Counters) -> None:
        """`room` is what the carrier leaves of the MTU."""
        self._terms, self._options, self._room, self._counters = terms, options, room, counters
        self.max_size = largest_message(terms, options, room)
        self.coder = encoder_for(terms, room)
        self._last_sent = -inf

    def send(self, data: bytes, now: float) -> list[bytes]:
        if len(data) > self.max_size:
            check_size(len(data), self._terms, self._options, self._room)
        counters = self._counters
        pause = int(255 * min((now - self._last_sent) / self._terms.deadline, 1))
        envelope = ENVELOPE.pack(counters.sent & MASK, stamp(now), pause)
        packets = self.coder.send(envelope + data, now)
        self._last_sent = now
        counters.sent += 1
        counters.payload_bytes += len(data)
        return packets
