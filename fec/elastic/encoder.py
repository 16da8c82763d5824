"""Messages in, packets out. The caller brings the time, and asks for repairs when they are due."""

from collections import defaultdict, deque
from itertools import groupby
from math import inf, sqrt

from ..wrap import MASK
from .code import ElasticCode
from .lane import Lane
from .lanes import LanePool, SizeClass
from .records import BARE, FRAGMENT, MAX_FRAGMENTS, MAX_MESSAGE, REPAIR_OVERHEAD, WHOLE, bundle

MAX_IN_FLIGHT = 32_768
"""The most symbols that may be within their deadline at once."""

_SMALL = 64  # below this many bytes, symbols share one size class


def largest_message(packet_size: int, envelope: int) -> int:
    """The limit for a caller that adds `envelope` bytes to each message."""
    fragment = packet_size - REPAIR_OVERHEAD - FRAGMENT.size
    return min(MAX_FRAGMENTS * fragment - envelope, MAX_MESSAGE)


class ElasticEncoder:
    def __init__(self, code: ElasticCode, packet_size: int) -> None:
        self.burst, self.loss = 0 if code.burst == "auto" else code.burst, code.loss
        self.span = code.span
        """These three may be changed between messages. Those already sent keep their protection."""
        self.repair_bytes = 0
        self._last_due = -inf
        self._packet_size, self._largest_symbol = packet_size, packet_size - REPAIR_OVERHEAD
        self._largest_fragment = self._largest_symbol - FRAGMENT.size
        self._pool = pool = LanePool()
        self._classes: defaultdict[int, SizeClass] = defaultdict(lambda: SizeClass(pool))
        self._repairs: deque[tuple[float, Lane]] = deque()
        self._fragmented = 0

    @property
    def wake_at(self) -> float:
        """When `poll` has more to give: never, once the tail is covered."""
        return self._repairs[0][0] if self._repairs else inf

    def ready_at(self, length: int, count: int, now: float) -> float:
        """When to ask again if so many such messages would exceed MAX_IN_FLIGHT; else now."""
        room = MAX_IN_FLIGHT - count * (1 + length // self._largest_fragment)
        if self._pool.load <= room:
            return now
        for group in self._classes.values():
            group.expire(now)
        if self._pool.load <= room:
            return now
        return min((each.next_expiry for each in self._classes.values() if each.load), default=inf)

    def send(self, messages: list[bytes], now: float) -> list[bytes]:
        """The packets to send now: any repairs that are due, and the whole messages."""
        packets = self.poll(now)
        for length, alike in groupby(messages, len):
            if length < self._largest_symbol:
                symbols = list(map(WHOLE.__add__, alike))
            else:
                symbols = [fragment for message in alike for fragment in self._cut(message)]
            packets += self._protect(symbols, now) if self.burst else map(BARE.__add__, symbols)
        return packets

    def poll(self, now: float) -> list[bytes]:
        repairs, records = self._repairs, []
        while repairs and repairs[0][0] <= now:
            records.append(repairs.popleft()[1].repair())
            self.repair_bytes += len(records[-1])
        return bundle(records, self._packet_size) if records else records

    def cancel_repairs(self) -> None:
        """Withdraw the protection of all that has been sent."""
        while self._repairs:
            self._repairs.pop()[1].cancel_repairs()

    def _protect(self, symbols: list[bytes], now: float) -> list[bytes]:
        """The records of symbols of about one size, and the checks that they have earned."""
        group = self._classes[(self._largest_symbol // max(len(symbols[0]), _SMALL)).bit_length()]
        due = self._last_due = max(now + self.span, self._last_due)  # repairs keep their order
        group.admit(len(symbols), now, due)
        # A lane's window is expected to lose so many symbols; add two standard deviations.
        checks_a_symbol = self.loss + 2 * sqrt(self.loss * group.active / group.load)
        records = []
        for symbol in symbols:
            lane = group.next_lane()
            record, needs_repair = lane.add(symbol, now, self.burst, due)
            records.append(record)
            if needs_repair:
                self._repairs.append((due, lane))
            lane.checks_owed += checks_a_symbol
            if lane.checks_owed >= 1:
                lane.checks_owed %= 1
                records.append(lane.check())
                self.repair_bytes += len(records[-1])
        return records

    def _cut(self, message: bytes) -> list[bytes]:
        """Fragments of nearly equal size, so that their repairs carry no padding."""
        count = -(-len(message) // self._largest_fragment)
        size = -(-len(message) // count)
        self._fragmented = number = (self._fragmented + 1) & MASK
        return [
            FRAGMENT.pack(1, number, index, count) + message[index * size : (index + 1) * size]
            for index in range(count)
        ]
