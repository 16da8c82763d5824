"""A report with all that a receiver needs in order to join: the terms, and when it was sent.

In the clear is only what opens it: the sender's nonce, from which the seal follows, and the whole
packet number. The rest is an ordinary sealed packet, numbered among the others.
"""

from collections.abc import Callable
from struct import Struct
from typing import NamedTuple

from midaslink.fec.wrap import MASK

from ...session.terms.terms import Terms
from ...session.wire.packets import BadPacketError
from ..udp.seal import Seal, seal_of
from ..udp.wire import BEACON, HEADER, Handshake

TIDINGS = 0x1A
"""The kind of the sealed packet."""

WallClock = Callable[[], float]
"""Seconds since 1970."""

_HIGH, _TIME = Struct(">I"), Struct(">Q")  # of the packet number; milliseconds since 1970
_NUMBERS = 1 << 60  # half of what the C takes, so that later packets have room


def seal_for(key: bytes | None, nonce: bytes) -> Seal:
    return seal_of(b"one-way", key, nonce)


def wrapping(terms: Terms) -> int:
    """What a beacon adds to the packet of a report."""
    frame = Handshake(BEACON, 0, b"", b"").pack()
    return len(frame) + _HIGH.size + _TIME.size + len(terms.pack())


class Beacon(NamedTuple):
    number: int
    stamp: int
    sent_at: float
    """On the sender's wall clock."""
    terms: bytes
    report: bytes

    def pack(self, session: int, nonce: bytes, seal: Seal) -> bytes:
        header = HEADER.pack(TIDINGS, session, self.number & MASK, self.stamp)
        body = _TIME.pack(round(self.sent_at * 1e3)) + self.terms + self.report
        sealed = _HIGH.pack(self.number >> 32) + seal.close(self.number, header, body)
        return Handshake(BEACON, session, nonce, sealed).pack()

    @classmethod
    def open(cls, frame: Handshake, seal: Seal) -> "Beacon":
        """Raises BadPacketError."""
        packet = frame.body[_HIGH.size :]
        if len(packet) < HEADER.size + seal.size:
            raise BadPacketError("malformed")
        kind, session, low, stamp = HEADER.unpack_from(packet)
        number = _HIGH.unpack_from(frame.body)[0] << 32 | low
        try:
            body = seal.open(number, packet)
        except BadPacketError:  # the frame's own check has passed, so it is not damage
            raise BadPacketError("key") from None
        ours = (kind, session) == (TIDINGS, frame.session)
        if not ours or len(body) < _TIME.size or number >= _NUMBERS:
            raise BadPacketError("malformed")
        terms = Terms.trim(body[_TIME.size :])
        sent_at = _TIME.unpack_from(body)[0] / 1e3
        return cls(number, stamp, sent_at, terms, body[_TIME.size + len(terms) :])
