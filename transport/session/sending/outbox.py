"""The code's packets between the encoder and the path.

They wait here under a rate cap, while the carrier is blocked, or to be paced. One that a cap or the
carrier has held for a whole deadline is dropped and counted. Senders are held back long before
that, at a quarter of it. Those with a priority are let in for up to three quarters.
"""

from collections import deque
from math import inf

from ...native.lengths import size_of
from ..stats.counters import Counters

_BURST = 0.005  # seconds of the capped rate that may leave at once, since timers are coarse

Parcel = tuple[int, list[bytes], float, float]
"""Packets of one kind, when the messages in them were born, and when they came here."""


class Outbox:
    def __init__(
        self, max_rate: float | None, mtu: int, overhead: int, deadline: float, counters: Counters
    ) -> None:
        """`overhead` is what the carrier, UDP and IP add to each packet."""
        self.blocked = False
        """Set by the carrier while it can take nothing."""
        self._mtu, self._overhead = mtu, overhead
        self._deadline, self._counters = deadline, counters
        self._queue: deque[Parcel] = deque()
        self.size = 0
        """Bytes on the wire."""
        self._free_at = -inf
        self.cap(max_rate or inf)

    def cap(self, rate: float) -> None:
        """Set the bits a second that may leave."""
        self._byte_time, self.capped = 8 / rate, rate < inf

    def wake_at(self, room_at: float) -> float:
        """While it holds packets. `room_at` is when the path will take more."""
        return self._queue[0][-1] + self._deadline if self.blocked else max(self._free_at, room_at)

    def wait(self, now: float, upstream: int = 0, priority: int = 0) -> float:
        """Seconds until another message should be let in, behind so many bytes on their way."""
        if not self._byte_time:
            return 0
        cost = (self.size + upstream) * self._byte_time
        longest = self._deadline / 4
        if priority:  # the last message of a lower one may have gone a packet past its own limit
            longest += min(self._mtu * self._byte_time, longest) + longest * priority / (
                priority + 1
            )
        return max(max(self._free_at - now, 0) + cost - longest, 0)

    def put(self, kind: int, packets: list[bytes], born: float, now: float) -> None:
        if packets:
            self._queue.append((kind, packets, born, now))
            self.size += size_of(packets, self._overhead)

    def charge(self, packet: bytes, now: float) -> None:
        if self._byte_time:
            self.spend(len(packet) + self._overhead, now)

    def spend(self, size: int, now: float) -> None:
        """Count bytes against the cap. Those that cannot wait run up only so much debt."""
        if self._byte_time:
            debt = min(max(self._free_at - now, -_BURST), self._deadline / 2)
            self._free_at = now + debt + size * self._byte_time

    def expire(self, now: float) -> None:
        queue = self._queue
        while queue and queue[0][-1] + self._deadline <= now:
            packets = queue.popleft()[1]
            self._counters.dropped["stale"] += len(packets)
            self.size -= size_of(packets, self._overhead)

    def take(self, room: float, now: float) -> list[Parcel]:
        """What may leave now. The last packet may go beyond the `room`, which is in bytes."""
        queue, held = self._queue, self._byte_time or self.blocked
        if not held and self.size <= room:
            parcels, self.size = [*queue], 0
            queue.clear()
            return parcels
        if held:
            self.expire(now)
        parcels = []
        while queue:
            kind, packets, born, came = queue[0]
            count = 0
            while count < len(packets) and room > 0 and not self.blocked and self._free_at <= now:
                self.charge(packets[count], now)
                room -= len(packets[count]) + self._overhead
                count += 1
            if count:
                parcels.append((kind, packets[:count], born, came))
                self.size -= size_of(packets[:count], self._overhead)
                del packets[:count]
            if packets:
                break
            queue.popleft()
        return parcels
