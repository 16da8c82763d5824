"""Packets in, messages out. It needs no clock and no code: each repair says what it covers."""

from ..errors import MalformedPacketError
from ..kernel import PREFIX, Window
from ..wrap import MASK, unwrap
from .assembly import Assembly
from .records import (
    BARE,
    KIND_SHIFT,
    LOW_BITS,
    REACH,
    REPAIR,
    REPAIR_HEADER,
    SIZED,
    SOURCE,
    U,
    V,
    repair_block,
)

MAX_LANES = 1024
"""Past this many, the lane that was opened first is forgotten."""


class _Lane:
    def __init__(self) -> None:
        self.window = Window(4 * REACH, 3 * REACH)  # twice the sender's, for reordering
        self.stale = False
        self._newest = [0, 0]

    def number(self, kind: int, low: int) -> int:
        """A symbol's whole number, give or take a multiple of 2**32 that is fixed for the lane."""
        newest = self._newest[kind] or low + MASK + 1
        number = unwrap(low, newest)
        self._newest[kind] = number if number > newest else newest
        return number


class ElasticDecoder:
    """A message comes once, unless a duplicate trails by more than a lane's window."""

    def __init__(self) -> None:
        self._lanes: dict[int, _Lane] = {}
        self._assembly = Assembly()

    def decode(self, packet: bytes, resent: bool = False) -> list[tuple[bytes, bool]]:
        """Each message that this completes, and whether it needed a repair or was `resent`.

        Raises MalformedPacketError, and stays usable.
        """
        if packet.startswith(BARE):
            return self._messages(packet[len(BARE) :], resent)
        messages = []
        while packet and packet[0] >> KIND_SHIFT - 8 == SIZED:
            end = 2 + (int.from_bytes(packet[:2]) & LOW_BITS)
            if end >= len(packet):
                raise MalformedPacketError("a record runs past the end of its packet")
            messages += self._take(packet[2:end], resent)
            packet = packet[end:]
        return messages + self._take(packet, resent)

    def prune(self) -> None:
        """Free what has not been used since the last call. Call it a few deadlines apart."""
        self._lanes = {number: lane for number, lane in self._lanes.items() if not lane.stale}
        for lane in self._lanes.values():
            lane.stale = True
        self._assembly.prune()

    def _take(self, record: bytes, resent: bool) -> list[tuple[bytes, bool]]:
        if len(record) <= SOURCE.size:
            raise MalformedPacketError("a record is cut short")
        tag, low = SOURCE.unpack_from(record)
        kind = tag >> KIND_SHIFT
        lane = self._lanes.get(tag & LOW_BITS) or self._open(tag & LOW_BITS)
        lane.stale = False
        window = lane.window
        if kind >= REPAIR:
            messages, symbol_id = [], -1
            solved = self._solve(lane, kind, record)
        else:
            symbol, symbol_id = record[SOURCE.size :], 2 * lane.number(kind, low) + kind
            if window.get(symbol_id, 1) is not None:
                return []
            messages = self._messages(symbol, resent)
            solved = window.put(symbol_id, 1, len(symbol), symbol)
        for other in solved:
            if other != symbol_id:
                messages += self._messages(window.get(other, 1) or b"", True)
        return messages

    def _solve(self, lane: _Lane, kind: int, record: bytes) -> list[int]:
        if kind != REPAIR or len(record) < REPAIR_HEADER.size + PREFIX:
            raise MalformedPacketError("a repair is cut short")
        _, row, u, u_count, v, v_count = REPAIR_HEADER.unpack_from(record)
        if row >= REACH or u_count > REACH or v_count > REACH or not u_count + v_count:
            raise MalformedPacketError("a repair covers an impossible range")
        block = repair_block(row, lane.number(U, u), u_count, lane.number(V, v), v_count)
        return lane.window.solve(block, 0, record[REPAIR_HEADER.size :])

    def _messages(self, symbol: bytes, repaired: bool) -> list[tuple[bytes, bool]]:
        if symbol and not symbol[0]:
            return [(symbol[1:], repaired)]
        return self._assembly.add(symbol, repaired)

    def _open(self, number: int) -> _Lane:
        if len(self._lanes) >= MAX_LANES:
            del self._lanes[next(iter(self._lanes))]
        lane = self._lanes[number] = _Lane()
        return lane
