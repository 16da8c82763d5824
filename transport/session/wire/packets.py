"""The kinds of a session's packets, and the fields that several of them share."""

from enum import IntFlag
from struct import Struct

from midaslink.fec.wrap import MASK

VERSION = 1

MEDIA, REPORT = 0x10, 0x11
"""A packet of the code; and totals, which also keep the session alive and close it."""

RESENT, PROBE = 0x16, 0x17
"""A packet of the code again; and padding, or nothing, sent to learn its fate."""

ACK, PIECE = 0x18, 0x19
"""When packets arrived; and part of a packet that is too large for the path."""

Run = tuple[int, int, list[bytes]]
"""Packets that leave together: their kind, the first one's number, and their bodies. The session
handles a run at a time, which is what makes a fast stream cheap. Only MEDIA has runs of several."""

RESET, _RESET_ECHO = 5, 12
"""A server's answer, outside any session, to a packet of a session that it does not know."""

REPORT_BODY = Struct(">BII7Q4I")
"""Flags, the peer's latest stamp, how long ago that arrived, then the fields of `Totals`."""


class Flags(IntFlag):
    ECHO = 1
    """The stamp in the report is valid."""
    FINISHED = 2
    """This end has sent its last message and covered it."""
    SETTLED = 4
    """This end knows the outcome of every message that the peer sent."""
    INFORMED = 8
    """This end has the peer's final totals."""
    GONE = 16
    """This end will send nothing more."""
    ACKS = 32
    """This end sends and takes ACK and PIECE. Those of the first release do not."""
    EXTENDED = 64
    """A greeting and the counts of channels follow the report's fields."""
    GREETED = 128
    """This end has the peer's greeting."""


class BadPacketError(Exception):
    """A packet to count and drop. Its first argument is the reason, from a fixed set of words."""


def reset_for(packet: bytes) -> bytes:
    """It quotes the packet's start, and is shorter than any packet that gets one."""
    return bytes([RESET]) + packet[:_RESET_ECHO]


def stamp(now: float) -> int:
    """A time as it travels: microseconds on the sender's monotonic clock."""
    return int(now * 1e6) & MASK
