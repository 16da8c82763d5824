"""The two bytes in front of each datagram in a tunnel. A reply carries the same two.

Their top seven bits are the *door* by which the datagram came in: which end listens there, and
which of that end's ports it is. The other nine tell that door's local senders apart.
"""

from collections import OrderedDict, deque
from itertools import groupby
from operator import itemgetter

from ..inputs.address import Path
from ..inputs.routes import MAX_PORTS
from ..native import compiled

TAG_SIZE = 2
DOORS = range(2 * MAX_PORTS)

MAX_SENDERS = 256
"""Local senders of one port. Past that, the one that was silent longest is forgotten."""

_SENDER_BITS = 9
_TAG, _DATAGRAM = itemgetter(slice(TAG_SIZE)), itemgetter(slice(TAG_SIZE, None))


def first_door(serving: bool) -> int:
    return MAX_PORTS if serving else 0


def tag_of(door: int, sender: int = 0) -> bytes:
    return (door << _SENDER_BITS | sender).to_bytes(TAG_SIZE)


def door_of(tag: bytes) -> int:
    return int.from_bytes(tag) >> _SENDER_BITS


@compiled
def by_tag(messages: list[bytes], /) -> list[tuple[bytes, list[bytes]]]:
    return [(tag, list(map(_DATAGRAM, alike))) for tag, alike in groupby(messages, _TAG)]


class Senders:
    """Those of one door.

    A forgotten sender may still get replies. But before its tag comes round, MAX_SENDERS others
    have come through the same door, and for those the other end has closed its socket.
    """

    def __init__(self, door: int) -> None:
        self.by_tag: dict[bytes, Path] = {}
        self._tags: OrderedDict[Path, bytes] = OrderedDict()
        self._free = deque(tag_of(door, number) for number in range(1 << _SENDER_BITS))

    def tag(self, sender: Path) -> bytes:
        if known := self._tags.get(sender):
            self._tags.move_to_end(sender)
            return known
        if len(self._tags) >= MAX_SENDERS:
            _, oldest = self._tags.popitem(last=False)
            del self.by_tag[oldest]
            self._free.append(oldest)
        tag = self._tags[sender] = self._free.popleft()
        self.by_tag[tag] = sender
        return tag
