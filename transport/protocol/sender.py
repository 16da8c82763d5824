"""The sending half of a session: messages in, packets of the code out."""

from math import inf

from midaslink.fec import ConfigError, FrameTooLargeError
from midaslink.fec.advice import code_for_frame
from midaslink.fec.wrap import MASK

from .slots import SlotClock
from .stats import Counters
from .terms import Terms
from .wire import ENVELOPE, stamp


class Sender:
    def __init__(self, terms: Terms, room: int, counters: Counters) -> None:
        """`room` is what the carrier leaves of the MTU."""
        self._terms, self._room, self._counters = terms, room, counters
        self.max_size = largest_message(terms, room)
        self.coder = SlotClock(terms.code, terms.interval)
        self._last_sent = -inf

    def send(self, data: bytes, now: float) -> list[bytes]:
        if len(data) > self.max_size:
            check_size(len(data), self._terms, self._room)
        counters = self._counters
        pause = int(255 * min((now - self._last_sent) / self._terms.deadline, 1))
        envelope = ENVELOPE.pack(counters.sent & MASK, stamp(now), pause)
        packets = self.coder.send(envelope + data, now)
        self._last_sent = now
        counters.sent += 1
        counters.payload_bytes += len(data)
        return packets


def largest_message(terms: Terms, room: int) -> int:
    """Raises ConfigError if not even an empty message fits."""
    size = terms.code.largest_frame(room) - ENVELOPE.size
    if size < 0:
        raise ConfigError(
            f"{terms.code} has more symbols a packet than fit the limit of an MTU of {terms.mtu}; "
            "lower T or raise the MTU"
        )
    return size


def check_size(length: int, terms: Terms, room: int) -> None:
    """Raise FrameTooLargeError, with advice, if a message of this length does not fit."""
    if length <= (limit := largest_message(terms, room)):
        return
    other = code_for_frame(terms.code, length + ENVELOPE.size, room)
    raise FrameTooLargeError(
        f"a message of {length:,} bytes is too large for {terms.code}, which carries up to "
        f"{limit:,} at an MTU of {terms.mtu}; "
        + (f"{other} would carry it" if other else "split it"),
        limit,
    )
