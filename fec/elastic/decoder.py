"""Packets in, messages out. It needs no clock and no code: each repair says what it covers."""

from math import inf

from ..errors import MalformedPacketError
from ..kernel import Window
from ..wrap import unwrap
from .assembly import Assembly
from .records import (
    BARE,
    KIND_SHIFT,
    LOW_BITS,
    REACH,
    REPAIR,
    REPAIR_HEADER,
    REPAIR_OVERHEAD,
    SIZED_FROM,
    SOURCE,
    U,
    V,
    repair_block,
)

MAX_LANES = 1024
"""Past this many, the lane that was opened first is forgotten."""

_BASE = 1 << 34  # added to ids, since a late packet's number may unwrap to below zero
_SOURCE_SIZE = SOURCE.size


class _Lane:
    """Numbers here run on past 32 bits, from wherever this end joined the lane."""

    def __init__(self) -> None:
        self.window = Window(4 * REACH, 3 * REACH)  # twice the sender's, for reordering
        self.size = 0
        """Its window's, as the decoder has counted it."""
        self.stale = False
        self.next = [-1, -1]
        """For u and for v: one more than the highest number heard of."""
        self.unbroken_from = [-1, -1]
        """Every symbol from here up to `next` came in order, so repairs of those are not needed."""

    def locate(self, kind: int, low: int, count: int) -> int:
        """The whole number of the first of `count` symbols, which may not all have arrived."""
        number = unwrap(low, self.next[kind]) if self.next[kind] >= 0 else low
        if number + count > self.next[kind]:
            self.next[kind] = self.unbroken_from[kind] = number + count
        return number


class ElasticDecoder:
    """A message comes once, unless a duplicate trails by more than a lane's window."""

    def __init__(self) -> None:
        self._lanes: dict[int, _Lane] = {}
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

    def shed(self, size: int) -> int:
        """Free so many bytes, of the oldest lanes or unfinished messages. Returns how many went."""
        goal, count = max(self.size - size, 0), 0
        if self._assembly.size > self._size_of_lanes:
            count += self._assembly.shed(size)
        while self.size > goal and self._lanes:
            self._close(next(iter(self._lanes)))
            count += 1
        return count + (self._assembly.shed(self.size - goal) if self.size > goal else 0)

    def decode(self, packet: bytes, resent: bool = False) -> list[tuple[bytes, bool]]:
        """Each message that this completes, and whether it needed a repair or was `resent`.

        Raises MalformedPacketError, and stays usable.
        """
        if packet.startswith(BARE):
            return self._messages(packet[len(BARE) :], resent)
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

    def _take(self, record: bytes, resent: bool) -> list[tuple[bytes, bool]]:
        if len(record) <= _SOURCE_SIZE:
            raise MalformedPacketError("a record is cut short")
        tag, low = SOURCE.unpack_from(record)
        kind = tag >> KIND_SHIFT
        lane = self._lanes.get(tag & LOW_BITS) or self._open(tag & LOW_BITS)
        lane.stale = False
        if kind >= REPAIR:
            solved = self._solve(lane, kind, record)
            return self._recovered(lane, solved) if solved else []

        symbol = record[_SOURCE_SIZE:]
        if low == lane.next[kind]:
            lane.next[kind], symbol_id = low + 1, _BASE + 2 * low + kind
        else:
            symbol_id = _BASE + 2 * lane.locate(kind, low, 0) + kind
            if symbol_id == _BASE + 2 * lane.next[kind] + kind:
                lane.next[kind] += 1
            elif lane.window.get(symbol_id, 1) is not None:
                return []
        solved = lane.window.put(symbol_id, 1, len(symbol), symbol)
        if lane.window.size != lane.size:
            self._recount(lane)
        messages = self._messages(symbol, resent)
        if solved:
            messages += self._recovered(lane, [each for each in solved if each != symbol_id])
        return messages

    def _solve(self, lane: _Lane, kind: int, record: bytes) -> list[int]:
        if kind != REPAIR or len(record) < REPAIR_OVERHEAD:
            raise MalformedPacketError("a repair is cut short")
        _, row, u, u_count, v, v_count = REPAIR_HEADER.unpack_from(record)
        (u_from, v_from), (u_next, v_next) = lane.unbroken_from, lane.next
        if u_from <= u <= u_next - u_count and v_from <= v <= v_next - v_count:
            return []
        if row >= REACH or u_count > REACH or v_count > REACH or not u_count + v_count:
            raise MalformedPacketError("a repair covers an impossible range")
        u, v = lane.locate(U, u, u_count), lane.locate(V, v, v_count)
        block = repair_block(row, u, u_count, v, v_count)
        solved = lane.window.solve(block, _BASE, record[REPAIR_HEADER.size :])
        self._recount(lane)
        return solved

    def _recovered(self, lane: _Lane, solved: list[int]) -> list[tuple[bytes, bool]]:
        symbols = (lane.window.get(each, 1) or b"" for each in solved)
        return [message for symbol in symbols for message in self._messages(symbol, True)]

    def _messages(self, symbol: bytes, repaired: bool) -> list[tuple[bytes, bool]]:
        if symbol and not symbol[0]:
            return [(symbol[1:], repaired)]
        return self._assembly.add(symbol, repaired)

    def _open(self, number: int) -> _Lane:
        if len(self._lanes) >= MAX_LANES:
            self._close(next(iter(self._lanes)))
        lane = _Lane()
        self._make_room(lane.window.size)
        self._lanes[number], lane.size = lane, lane.window.size
        self._size_of_lanes += lane.size
        return lane

    def _close(self, number: int) -> None:
        self._size_of_lanes -= self._lanes.pop(number).size

    def _recount(self, lane: _Lane) -> None:
        """The lane itself may go, but can still be read."""
        self._size_of_lanes += lane.window.size - lane.size
        lane.size = lane.window.size
        self._make_room(0)

    def _make_room(self, size: int) -> None:
        if (excess := self.size + size - self.limit) > 0:
            self.given_up += self.shed(int(excess) + 1)
