"""One session's memory: who holds it, how much they may, and who gives way.

Nothing is booked packet by packet. The holders are asked once a second, and whenever so much has
come that they may have grown by a step.
"""

from typing import Protocol

from ...native.lengths import size_of
from ..stats.counters import Counters
from .pool import MIB, Pool
from .traffic import Traffic

BASE = 64 * MIB
"""What any session may hold."""

NEED = 20
"""What it may hold on top, for each byte that it carries within a deadline. A lane of the elastic
code keeps up to 16 times its load, and messages also wait for their turn, their reader and their
acknowledgement."""

HEADROOM = 4 * MIB
"""Left free by each audit, for the growth until the next."""

PACKET_COST = 64
"""Bytes that each packet counts as traffic beside its own, since small ones cost more to keep."""

OWN_SIZE = 100_000
"""About the bytes of a session that holds nothing."""


class Holder(Protocol):
    @property
    def size(self) -> int:
        """Bytes of memory, with those of its bookkeeping."""

    def shed(self, size: int, now: float, /) -> int:
        """Give up at least so many bytes if it can, oldest first. Returns how many things went."""


class Decoder(Protocol):
    """A few packets can make one grow by much, so it also keeps to a limit by itself."""

    limit: float
    given_up: int
    """Things that were lost to that limit."""

    @property
    def size(self) -> int: ...

    def shed(self, size: int, /) -> int: ...


class _Decoding:
    """A decoder as a holder."""

    def __init__(self, decoder: Decoder) -> None:
        self._decoder = decoder

    @property
    def size(self) -> int:
        return self._decoder.size

    def shed(self, size: int, now: float) -> int:
        return self._decoder.shed(size)


class Account:
    _decoder: Decoder

    def __init__(
        self, pool: Pool, tables: int, deadline: float, counters: Counters, now: float
    ) -> None:
        """`tables` are the bytes of its code, which the pool counts once for all that share it."""
        self.holders: list[Holder] = []
        self._own_size = OWN_SIZE
        self.held = self.need = 0
        """Bytes as of the last audit: what it has, and what its traffic explains."""
        self.evicted = False
        """Set when the pool needs the session to end."""
        self._pool, self._tables, self._counters = pool, tables, counters
        self._traffic = Traffic(deadline, now)
        self._received = self._unaudited = self._decoder_size = 0
        pool.join(self)

    @property
    def limit(self) -> int:
        return BASE - self._tables + self.need

    def add_decoder(self, decoder: Decoder) -> None:
        """Each session has one."""
        self._decoder, decoder.limit = decoder, self.limit - HEADROOM
        self.holders.append(_Decoding(decoder))

    def take_in(self, packets: list[bytes], growth: int, now: float) -> None:
        """These have come, and messages may take so much more memory than their bytes."""
        size = size_of(packets, PACKET_COST)
        self._received += size
        self._unaudited += size + growth
        decoder = self._decoder
        growth = self._unaudited + decoder.size - self._decoder_size
        if growth > self._pool.step or decoder.given_up:
            self.audit(now)

    def audit(self, now: float) -> None:
        sent = self._counters.payload_bytes + PACKET_COST * self._counters.sent
        self._traffic.observe(self._received + sent, now)
        self.need, self._unaudited = int(NEED * self._traffic.peak), 0
        decoder = self._decoder
        if self.evicted:
            self.shrink_to(0, now)
        elif self.shrink_to(self.limit - HEADROOM, now) or decoder.given_up:
            self._pool.tell_of_session(BASE + self.need)
        self._count(decoder.given_up)
        decoder.given_up, decoder.limit = 0, decoder.size + max(self.limit - self.held, HEADROOM)
        self._pool.review(self, now)

    def close(self, unread: Holder) -> None:
        """The session is over. Only what is `unread` still counts, for as long as it is kept."""
        self._decoder.shed(self._decoder.size)
        self.holders, self._own_size, self.evicted = [unread], 0, False
        self._measure()
        self._pool.leave(self)

    def shrink_to(self, size: int, now: float) -> bool:
        """The largest holder gives way first. Returns whether anything of use was given up."""
        shed, able = 0, [*self.holders]
        while (excess := self._measure() - size) > 0 and able:
            largest = max(able, key=lambda each: each.size)
            before = largest.size
            shed += largest.shed(excess, now)
            if largest.size >= before:
                able.remove(largest)
        self._count(shed)
        return bool(shed)

    def _count(self, shed: int) -> None:
        if shed:
            self._counters.dropped["memory"] += shed

    def _measure(self) -> int:
        self.held = self._own_size + sum([each.size for each in self.holders])
        self._decoder_size = self._decoder.size
        return self.held
