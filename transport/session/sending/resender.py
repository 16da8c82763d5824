"""Answers requests, and makes sure that a loss at the tail is noticed in time to ask."""

from collections import deque
from math import inf

from midaslink.fec.elastic.records import REPAIRS_FROM
from midaslink.fec.wrap import unwrap

from ..wire.feedback import unpack_request

MAX_KEPT = 65_536
PROBES = 6
"""Empty packets after the last message, spread over the time in which a request could help."""


class Resender:
    def __init__(self, deadline: float) -> None:
        self.probe_at = inf
        self._deadline = deadline
        self._kept: dict[int, tuple[float, bytes]] = {}  # by packet number, with when it was new
        self._order: deque[tuple[float, int]] = deque()
        self._probe_every, self._probes_left = inf, 0

    def busy_until(self) -> float:
        """Until when a request may still be answered."""
        return self._order[-1][0] if self._order else -inf

    def keep(self, first: int, packets: list[bytes], born: float, slack: float, now: float) -> None:
        """Keep all but repairs. `slack` is how long after a loss a request still helps."""
        kept, order, until = self._kept, self._order, now + self._deadline
        before = len(order)
        for number, packet in enumerate(packets, first):
            if packet < REPAIRS_FROM:
                kept[number] = born, packet
                order.append((until, number))
        if len(order) == before:
            return
        while order[0][0] <= now or len(order) > MAX_KEPT:
            kept.pop(order.popleft()[1], None)
        self._probe_every, self._probes_left = max(slack / PROBES, 0.002), PROBES
        self.probe_at = now + self._probe_every

    def probed(self, now: float) -> None:
        self._probes_left -= 1
        self.probe_at = now + self._probe_every if self._probes_left else inf

    def answer(self, request: bytes, now: float) -> list[tuple[float, bytes]]:
        """The packets that can still be on time, each only once. Raises BadPacketError."""
        ranges, found = unpack_request(request), []
        if self._order:
            first, end = self._order[0][1], self._order[-1][1] + 1
            left = MAX_KEPT  # bounds the work, whatever a peer asks for
            for low, count in ranges:
                start = unwrap(low, end)
                numbers = range(max(start, first), min(start + count, end))[:left]
                left -= len(numbers)
                found += [each for number in numbers if (each := self._kept.pop(number, None))]
        return [(born, packet) for born, packet in found if born + self._deadline > now]
