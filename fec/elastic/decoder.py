"""Packets in, messages out. It needs no clock and no code: each repair says what it covers."""

from math import inf

from ..errors import MalformedPacketError
from .assembly import Assembly
from .receiving_lane import Messages, ReceivingLane
from .records import BARE, LOW_BITS, SIZED_FROM, SOURCE, WHOLE

MAX_LANES = 1024
"""Past this many, the lane that was opened first is forgotten."""

_BARE_AND_WHOLE, _SOURCE_SIZE = BARE + WHOLE, SOURCE.size


class ElasticDecoder:
    """A message comes once, unless a duplicate trails by more than a lane's window."""

    def __init__(self) -> None:
        self._lanes: dict[int, ReceivingLane] = {}
        self._assembly = Assembly()
        self._size_of_lanes = 0
        self.limit: float = inf
        """On its `size`. One packet can open many lanes, so it keeps to this as it decodes."""
        self.given_up = 0
        """Lanes and messages that were lost to the limit. The caller may reset it."""

    @property
    def size(self) -> int:
        """About the bytes of memory that it holds."""
        return self._size_of_lanes + self._assembly.size

    def shed(self, size: int, now: float = 0.0) -> int:
        """Free so many bytes, of the oldest lanes or unfinished messages. Returns how many went."""
        goal, count = max(self.size - size, 0), 0
        if self._assembly.size > self._size_of_lanes:
            count += self._assembly.shed(size)
        while self.size > goal and self._lanes:
            self._close(next(iter(self._lanes)))
            count += 1
        return count + (self._assembly.shed(self.size - goal) if self.size > goal else 0)

    def decode(self, packet: bytes, resent: bool = False) -> Messages:
        """Each message that this completes, and whether it needed a repair or was `resent`.

        Raises MalformedPacketError, and stays usable.
        """
        if packet.startswith(BARE):
            if packet.startswith(_BARE_AND_WHOLE):
                return [(packet[len(_BARE_AND_WHOLE) :], resent)]
            return self._assembly.add(packet[len(BARE) :], resent)
        if packet < SIZED_FROM:
            return self._take(packet, resent)
        messages = []
        while packet >= SIZED_FROM:
            end = 2 + (int.from_bytes(packet[:2]) & LOW_BITS)
            if end >= len(packet):
                raise MalformedPacketError("a record runs past the end of its packet")
            messages += self._take(packet[2:end], resent)
            packet = packet[end:]
        return messages + self._take(packet, resent)

    def prune(self) -> None:
        """Free what has not been used since the last call. Call it a few deadlines apart."""
        for number, lane in list(self._lanes.items()):
            if lane.stale:
                self._close(number)
            lane.stale = True
        self._assembly.prune()

    def _take(self, record: bytes, resent: bool) -> Messages:
        if len(record) <= _SOURCE_SIZE:
            raise MalformedPacketError("a record is cut short")
        number = (record[0] << 8 | record[1]) & LOW_BITS
        lane = self._lanes.get(number) or self._open(number)
        try:
            return lane.take(record, resent)
        finally:
            if lane.window.size != lane.size:
                self._recount(lane)

    def _open(self, number: int) -> ReceivingLane:
        if len(self._lanes) >= MAX_LANES:
            self._close(next(iter(self._lanes)))
        lane = ReceivingLane(self._assembly.add)
        self._make_room(lane.window.size)
        self._lanes[number], lane.size = lane, lane.window.size
        self._size_of_lanes += lane.size
        return lane

    def _close(self, number: int) -> None:
        self._size_of_lanes -= self._lanes.pop(number).size

    def _recount(self, lane: ReceivingLane) -> None:
        self._size_of_lanes += lane.window.size - lane.size
        lane.size = lane.window.size
        self._make_room(0)

    def _make_room(self, size: int) -> None:
        if (excess := self.size + size - self.limit) > 0:
            self.given_up += self.shed(int(excess) + 1)
