"""How much memory each session may hold, and who gives way when there is too little.

A session has a `MemoryBudget`. Nothing is booked packet by packet: its holders are asked once a
second, and whenever so much has come that they may have grown by a step.

The sessions of one server share a `MemoryPool`. Half of it is shared out evenly, and a session
within its share is never touched. When the whole is used up, those give way that hold the most for
what they carry: first their buffers, and if that is not enough, the session.
"""

import logging
from collections import deque
from math import ceil, inf
from typing import Protocol
from weakref import WeakKeyDictionary, WeakSet, ref

from midaslink.fec import ConfigError
from midaslink.fec.code import FixedCode
from midaslink.fec.elastic.code import MAX_DEADLINE
from midaslink.fec.elastic.decoder import ElasticDecoder
from midaslink.fec.slots import SlotDecoder
from midaslink.fec.spec import KnownCode

from ...native import size_of
from ..statistics.counters import Counters

MIB = 1 << 20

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

PEAK_SECONDS, PEAK_DEADLINES = 12.0, 8
"""A peak counts for at least as long as either, and at most twice that. A decoder takes almost so
long to let go of what the peak made it hold."""

DEFAULT_LIMIT, MIN_LIMIT = 1024 * MIB, 16 * MIB

LEAST_SHARE = MIB // 2
"""Bytes for each session, which an idle one stays well within. With less, none is admitted."""

TABLES_SHARE = 1 / 4
"""The most of the pool that the tables of fixed codes may take."""

LONGEST_STEP, UNSEEN_SHARE = MIB, 1 / 16
"""A session may grow by a step between audits. All steps together stay within this share."""

RELIEF = 1 / 16
"""The share that is freed beyond the need, so that sessions are not ranked at each audit."""

Decoder = SlotDecoder | ElasticDecoder
"""A few packets can make one grow by much, so it also keeps to a `limit` by itself."""

log = logging.getLogger("midaslink")


class Holder(Protocol):
    @property
    def size(self) -> int:
        """Bytes of memory, with those of its bookkeeping."""

    def shed(self, size: int, now: float, /) -> int:
        """Give up at least so many bytes if it can, oldest first. Returns how many things went."""


class MemoryBudget:
    _decoder: Decoder

    def __init__(
        self, pool: "MemoryPool", tables: int, deadline: float, counters: Counters, now: float
    ) -> None:
        """`tables` are the bytes of its code, which the pool counts once for all that share it."""
        self.holders: list[Holder] = []
        self._own_size = OWN_SIZE
        self.held = self.need = 0
        """Bytes as of the last audit: what it has, and what its traffic explains."""
        self.evicted = False
        """Set when the pool needs the session to end."""
        self._pool, self._tables, self._counters = pool, tables, counters
        self._traffic = _Traffic(deadline, now)
        self._received = self._unaudited = self._decoder_size = 0
        pool.join(self)

    @property
    def limit(self) -> int:
        return BASE - self._tables + self.need

    def add_decoder(self, decoder: Decoder) -> None:
        """Each session has one."""
        self._decoder, decoder.limit = decoder, self.limit - HEADROOM
        self.holders.append(decoder)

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

    def close(self, unread: Holder, now: float) -> None:
        """The session is over. Only what is `unread` still counts, for as long as it is kept."""
        self._decoder.shed(self._decoder.size, now)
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


class _Traffic:
    """How much a session really carries within a deadline. No peer is asked."""

    def __init__(self, deadline: float, now: float) -> None:
        self._deadline = deadline
        self._period = max(PEAK_SECONDS, PEAK_DEADLINES * min(deadline, MAX_DEADLINE))
        self._totals = deque([(now, 0)])  # the first is the last from over a deadline ago
        self._period_ends, self._peak, self._peak_before = now + self._period, 0.0, 0.0

    @property
    def peak(self) -> float:
        """The most bytes of late within one deadline."""
        return max(self._peak, self._peak_before)

    def observe(self, total: int, now: float) -> None:
        """`total` is of all bytes so far. The new ones are taken to have come evenly."""
        totals, start = self._totals, now - self._deadline
        totals.append((now, total))
        while totals[1][0] <= start:
            totals.popleft()
        (first_at, first), (second_at, second) = totals[0], totals[1]
        too_old = (start - first_at) / (second_at - first_at) if first_at < start else 0
        if now >= self._period_ends:
            self._period_ends, self._peak, self._peak_before = now + self._period, 0, self._peak
        self._peak = max(self._peak, total - first - too_old * (second - first))


def default_limit(max_sessions: int) -> int:
    return max(DEFAULT_LIMIT, max_sessions * LEAST_SHARE)


class MemoryPool:
    """It knows sessions and codes by weak references.

    So a code's tables count from the handshake on, and unread messages for as long as a handler
    keeps its ended session. Those are the first to go.
    """

    def __init__(self, limit: float = inf) -> None:
        if not limit >= MIN_LIMIT:
            raise ConfigError(
                f"the limit on memory must be at least {MIN_LIMIT // MIB} MiB, not {limit:,} bytes"
            )
        self.limit = limit
        self.step: float = LONGEST_STEP
        self._booked: dict[ref[MemoryBudget], int] = {}
        self._open: WeakSet[MemoryBudget] = WeakSet()
        self._gone: list[ref[MemoryBudget]] = []  # the collector adds to it, on any thread
        self._tables: WeakKeyDictionary[FixedCode, int] = WeakKeyDictionary()
        self._total = self._all_tables = 0
        self._told: set[str] = set()

    @property
    def held(self) -> int:
        """Bytes, as of each session's last audit."""
        while self._gone:
            self._total -= self._booked.pop(self._gone.pop())
        return self._total + self._all_tables

    def admits(self, code: KnownCode) -> bool:
        """Whether there is room for one more session with this code, which then counts.

        Raises ConfigError if there never will be.
        """
        self._count_tables()
        new = 0 if not isinstance(code, FixedCode) or code in self._tables else code.layout.size
        if new > TABLES_SHARE * self.limit:
            needed = ceil(new / TABLES_SHARE / MIB)
            raise ConfigError(f"the tables of {code} need a --max-memory of {needed}MiB")
        crowded = (len(self._open) + 1) * LEAST_SHARE > self.limit
        if crowded or self._all_tables + new > TABLES_SHARE * self.limit:
            self._tell("is too low for more sessions, so new ones are refused")
            return False
        if isinstance(code, FixedCode):
            self._tables[code] = code.layout.size
            self._count_tables()
        return True

    def join(self, member: MemoryBudget) -> None:
        self._booked[ref(member, self._gone.append)] = 0
        self._open.add(member)
        self.step = min(LONGEST_STEP, UNSEEN_SHARE * self.limit / len(self._open))

    def leave(self, member: MemoryBudget) -> None:
        self._open.discard(member)
        self._book(member)

    def review(self, member: MemoryBudget, now: float) -> None:
        """It has been audited."""
        self._book(member)
        if self.held > (usable := (1 - UNSEEN_SHARE) * self.limit):
            self._count_tables()
            self._squeeze(usable - RELIEF * self.limit, usable, now)

    def tell_of_session(self, limit: int) -> None:
        if self._is_news("session"):
            log.warning(
                "a session has reached its %d MiB of memory, so it drops the oldest of what it "
                "holds; its reader has stalled, or its peer misbehaves",
                limit // MIB,
            )

    def _squeeze(self, wanted: float, usable: float, now: float) -> None:
        for member, share in self._ranking():
            if (excess := int(self.held - wanted)) <= 0:
                return
            if member.shrink_to(max(member.held - excess, share), now):
                self._tell("is reached, so the sessions that hold the most drop the oldest of it")
            self._book(member)
            if member.held > share and self.held > usable:
                self._evict(member, now)

    def _ranking(self) -> list[tuple[MemoryBudget, int]]:
        """Those over their share, each with it, in the order in which they give way."""
        share = int(self.limit / 2 / max(len(self._open), 1))
        members = [member for each in list(self._booked) if (member := each()) and member.held]
        ended = [(member, 0) for member in members if member not in self._open]
        over = [each for each in self._open if each.held > share and not each.evicted]
        over.sort(key=lambda member: member.held / (share + member.need), reverse=True)
        return ended + [(member, share) for member in over]

    def _evict(self, member: MemoryBudget, now: float) -> None:
        member.evicted = True
        member.shrink_to(0, now)
        self._book(member)
        self._tell("is reached, so the sessions that hold the most are ended")

    def _book(self, member: MemoryBudget) -> None:
        """One that is evicted has under a second left, and no other should go in its place."""
        key, held = ref(member), 0 if member.evicted else member.held
        self._total += held - self._booked[key]
        self._booked[key] = held

    def _count_tables(self) -> None:
        self._all_tables = sum(self._tables.values())

    def _tell(self, outcome: str) -> None:
        if self._is_news(outcome):
            log.warning(
                "the server's limit of %d MiB of memory %s; raise --max-memory",
                self.limit // MIB,
                outcome,
            )

    def _is_news(self, topic: str) -> bool:
        is_news = topic not in self._told
        self._told.add(topic)
        return is_news
