"""The code's packets between the encoder and the carrier.

They wait here only under a rate cap, or while the carrier is blocked. One that has waited a whole
deadline is dropped and counted. Senders are held back long before that, at a quarter of it.
"""

from collections import deque
from math import inf

from ..stats.counters import Counters

_BURST = 0.005  # seconds of the capped rate that may leave at once, since timers are coarse


class Outbox:
    def __init__(
        self, max_rate: float | None, overhead: int, deadline: float, counters: Counters
    ) -> None:
        """`overhead` is what the carrier, UDP and IP add to each packet."""
        self.blocked = False
        """Set by the carrier while it can take nothing."""
        self._overhead, self._deadline, self._counters = overhead, deadline, counters
        self._queue: deque[tuple[float, bytes]] = deque()
        self._cost = 0.0  # seconds that the queue takes at the capped rate
        self._free_at = -inf
        self._fresh: list[bytes] = []  # the fast path, when nothing has to wait
        self.cap(max_rate)

    def cap(self, rate: float | None) -> None:
        """Set the bits a second that may leave."""
        self._byte_time = 8 / rate if rate else 0.0
        self._cost = sum(self._time_for(packet) for _, packet in self._queue)

    def __bool__(self) -> bool:
        return bool(self._queue or self._fresh)

    @property
    def capped(self) -> bool:
        return bool(self._byte_time)

    @property
    def wake_at(self) -> float:
        if not self._queue:
            return inf
        return self._queue[0][0] + self._deadline if self.blocked else self._free_at

    def wait(self, now: float) -> float:
        """Seconds until another message should be let in."""
        if not self._byte_time:
            return 0
        return max(max(self._free_at - now, 0) + self._cost - self._deadline / 4, 0)

    def put(self, packets: list[bytes], now: float) -> None:
        if not (self._byte_time or self.blocked or self._queue):
            self._fresh += packets
            return
        for packet in packets:
            self._queue.append((now, packet))
            self._cost += self._time_for(packet)

    def charge(self, packet: bytes, now: float) -> None:
        """Count a packet against the cap. Those that cannot wait run up only so much debt."""
        if self._byte_time:
            debt = min(max(self._free_at - now, -_BURST), self._deadline / 2)
            self._free_at = now + debt + self._time_for(packet)

    def take(self, now: float) -> list[bytes]:
        packets, self._fresh, queue = self._fresh, [], self._queue
        while queue:
            stale = queue[0][0] + self._deadline <= now
            if not stale and (self.blocked or self._free_at > now):
                break
            packet = queue.popleft()[1]
            self._cost = self._cost - self._time_for(packet) if queue else 0
            if stale:
                self._counters.dropped["stale"] += 1
            else:
                self.charge(packet, now)
                packets.append(packet)
        return packets

    def _time_for(self, packet: bytes) -> float:
        return (len(packet) + self._overhead) * self._byte_time
