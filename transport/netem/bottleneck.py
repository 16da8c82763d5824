"""The queue at the start of a link: packets wait in it for capacity, and for the end of a stall.

Packets leave in the order in which they came, so each one's time is known when it is admitted.
"""

from collections import deque
from math import inf

from ..inputs.address import IPV4_HEADERS
from .capacity import ConstantRate
from .settings import Netem

MAX_WAIT = 3600.0
"""A packet that would wait longer is refused. It bounds how far ahead stalls are drawn."""


class Bottleneck:
    def __init__(self, netem: Netem) -> None:
        self._waiting: deque[tuple[float, int]] = deque()  # the injector's packet limit bounds it
        self._bytes, self._last_leaves = 0, -inf
        self.change(netem)

    def change(self, netem: Netem) -> None:
        """What waits keeps its time and its room, and new packets queue behind it."""
        self._capacity = netem.capacity or (ConstantRate(netem.rate) if netem.rate else None)
        self._limit = inf if netem.byte_limit is None else netem.byte_limit
        self._charged = netem.charged
        self._stalls = netem.stalls.blackouts(netem.random("stall")) if netem.stalls else iter(())
        self._stall = next(self._stalls, (inf, inf))
        self._spent = -inf  # the capacity that was used or has passed, in bytes
        self._spent_until = -inf

    def admit(self, payload: int, now: float, epoch: float) -> float | None:
        """When the packet leaves, or None if there is no room. The link began at `epoch`."""
        waiting, size = self._waiting, payload + IPV4_HEADERS
        while waiting and waiting[0][0] <= now:
            self._bytes -= waiting.popleft()[1]
        if self._bytes + size > self._limit:
            return None
        turn = max(now, self._last_leaves)
        opens = leaves = self._after_stall(turn, epoch)
        spent = self._spent
        if capacity := self._capacity:
            if opens > self._spent_until:
                spent = max(spent, capacity.bytes_before(opens - epoch))
            spent += self._charged(payload)
            leaves = max(epoch + capacity.time_for(spent), opens)
        if leaves - now > MAX_WAIT:
            return None
        self._spent, self._spent_until = spent, leaves
        self._last_leaves = leaves = self._after_stall(leaves, epoch)
        waiting.append((leaves, size))
        self._bytes += size
        return leaves

    def _after_stall(self, time: float, epoch: float) -> float:
        """The time itself, or the end of the stall that it falls in."""
        while epoch + self._stall[1] <= time:
            self._stall = next(self._stalls, (inf, inf))
        return epoch + self._stall[1] if epoch + self._stall[0] <= time else time
