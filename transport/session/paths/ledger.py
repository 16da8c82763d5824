"""What left on one path and when, kept until the peer has told its fate.

Fates come in the order of the packets' numbers, so the ledger is a queue.
"""

from collections import deque
from dataclasses import dataclass

from ...native import compiled

MAX_PACKETS, MAX_BYTES, MAX_AGE = 65_536, 64 << 20, 10.0
"""Past any of these the oldest entry is forgotten, and its fate stays unknown."""


@compiled
@dataclass(slots=True)
class Sent:
    """Packets of one kind that left together."""

    first: int
    bodies: list[bytes]
    kind: int
    size: int
    """On the wire."""
    at: float
    born: float
    """When the messages in them were handed over."""
    expected: float
    """When the model expected them to leave the bottleneck."""
    whole: bytes
    """Of a piece: the packet that was cut. Else empty."""


@compiled
class Ledger:
    def __init__(self, framing: int, /) -> None:
        """`framing` is what the carrier, UDP and IP add to each packet."""
        self.next_number = 0
        self.size = self.total = 0
        """Bytes on the wire: of the open entries, and of all so far."""
        self.open: deque[Sent] = deque()
        self._framing = framing

    @property
    def first_open(self) -> int:
        """All packets below this number are settled."""
        return self.open[0].first if self.open else self.next_number

    def number(self) -> int:
        """For a packet whose fate is of no interest."""
        self.next_number += 1
        return self.next_number - 1

    def size_of(self, bodies: list[bytes]) -> int:
        return sum(map(len, bodies)) + len(bodies) * self._framing

    def enter(self, sent: Sent) -> None:
        """It must start at `next_number`."""
        (entries := self.open).append(sent)
        self.next_number += len(sent.bodies)
        self.size += sent.size
        self.total += sent.size
        while entries[0] is not sent and (
            entries[0].at < sent.at - MAX_AGE
            or entries[0].first < self.next_number - MAX_PACKETS
            or self.size > MAX_BYTES
        ):
            self.size -= entries.popleft().size

    def settle(self, end: int) -> list[Sent]:
        """Take out all that is numbered below `end`."""
        entries, settled = self.open, []
        while entries and entries[0].first < end:
            sent = entries.popleft()
            if (count := end - sent.first) < len(sent.bodies):
                bodies, rest = sent.bodies, (sent.at, sent.born, sent.expected, sent.whole)
                part = self.size_of(bodies[:count])
                entries.appendleft(Sent(end, bodies[count:], sent.kind, sent.size - part, *rest))
                sent = Sent(sent.first, bodies[:count], sent.kind, part, *rest)
            self.size -= sent.size
            settled.append(sent)
        return settled
