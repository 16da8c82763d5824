"""The kinds of a connection's packets, and how one that is too large goes in fragments."""

from enum import IntFlag
from struct import Struct

from midaslink.fec.wrap import MASK

VERSION = 1

MEDIA, REPORT = 0x10, 0x11
"""A packet of the code; and totals, which also keep the session alive and close it."""

RESENT, PROBE = 0x16, 0x17
"""A packet of the code again; and padding, or nothing, sent to learn its outcome."""

ACK, FRAGMENT = 0x18, 0x19
"""When packets arrived; and part of a packet that is too large for the path."""

Run = tuple[int, int, list[bytes]]
"""Packets that leave together: their kind, the first one's number, and their bodies. A connection
handles a run at a time, which is what makes a fast stream cheap. Only MEDIA has runs of several."""

RESET, _RESET_ECHO = 5, 12
"""A server's answer, outside any session, to a packet of a session that it does not know."""

REPORT_BODY = Struct(">BII7Q4I")
"""Flags, the peer's latest stamp, how long ago that arrived, then the fields of `Totals`."""

IPV4_HEADERS, IPV6_HEADERS = 28, 48
"""Of each packet, UDP's included."""

MAX_UNFINISHED = 64
"""Packets that lack a fragment. Past that, the oldest is given up."""

_FRAGMENT = Struct(">BBB")  # the packet's kind, this fragment's index, how many there are
_FRAGMENT_SIZE = 100  # about the bytes of a fragment beside its data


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
    """This end sends and takes ACK and FRAGMENT. Those of the first release do not."""
    EXTENDED = 64
    """A greeting, the counts of channels and the diagnosis follow the report's fields."""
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


def split(kind: int, body: bytes, room: int) -> list[bytes]:
    """Fragments of nearly equal size, which must get consecutive numbers.

    The elastic code cuts its own messages to the path's size. This serves the fixed codes, whose
    packets are what they are, and whatever was coded before the size fell.
    """
    count = -(-len(body) // (room - _FRAGMENT.size))
    size = -(-len(body) // count)
    return [_FRAGMENT.pack(kind, i, count) + body[i * size : (i + 1) * size] for i in range(count)]


class Reassembly:
    def __init__(self, largest: int) -> None:
        self._largest = largest
        self._unfinished: dict[tuple[int, int, int], dict[int, bytes]] = {}

    @property
    def size(self) -> int:
        """The most bytes of memory that it holds."""
        return sum(
            [self._largest + _FRAGMENT_SIZE * len(each) for each in self._unfinished.values()]
        )

    def clear(self) -> int:
        """Returns how many packets it gave up."""
        count, self._unfinished = len(self._unfinished), {}
        return count

    def add(self, number: int, fragment: bytes) -> tuple[int, bytes] | None:
        """The kind and body of the packet that this completes. Raises BadPacketError."""
        if len(fragment) <= _FRAGMENT.size:
            raise BadPacketError("malformed")
        kind, index, count = _FRAGMENT.unpack_from(fragment)
        if kind not in (MEDIA, RESENT) or index >= count:
            raise BadPacketError("malformed")
        key = number - index, count, kind
        fragments = self._unfinished.pop(key, {})
        fragments[index] = fragment[_FRAGMENT.size :]
        if sum(map(len, fragments.values())) > self._largest:
            raise BadPacketError("malformed")
        if len(fragments) == count:
            return kind, b"".join(map(fragments.__getitem__, range(count)))
        self._unfinished[key] = fragments
        if len(self._unfinished) > MAX_UNFINISHED:
            del self._unfinished[next(iter(self._unfinished))]
        return None
