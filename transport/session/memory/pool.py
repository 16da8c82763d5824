"""The memory of all sessions of one server.

Half of it is shared out evenly, and a session within its share is never touched. When the whole is
used up, those give way that hold the most for what they carry: first their buffers, and if that
is not enough, the session.

Sessions and codes are known by weak references. So a code's tables count from the handshake on, and
unread messages for as long as a handler keeps its ended session. Those are the first to go.
"""

import logging
from math import ceil, inf
from typing import Protocol
from weakref import WeakKeyDictionary, WeakSet, ref

from midaslink.fec import ConfigError
from midaslink.fec.code import FixedCode
from midaslink.fec.spec import KnownCode

MIB = 1 << 20

DEFAULT_LIMIT, MIN_LIMIT = 1024 * MIB, 16 * MIB

LEAST_SHARE = MIB // 2
"""Bytes for each session, which an idle one stays well within. With less, none is admitted."""

TABLES_SHARE = 1 / 4
"""The most of the pool that the tables of fixed codes may take."""

LONGEST_STEP, UNSEEN_SHARE = MIB, 1 / 16
"""A session may grow by a step between audits. All steps together stay within this share."""

RELIEF = 1 / 16
"""The share that is freed beyond the need, so that sessions are not ranked at each audit."""

log = logging.getLogger("midaslink")


def default_limit(max_sessions: int) -> int:
    return max(DEFAULT_LIMIT, max_sessions * LEAST_SHARE)


class Member(Protocol):
    held: int
    need: int
    evicted: bool

    def shrink_to(self, size: int, now: float, /) -> bool: ...


class Pool:
    def __init__(self, limit: float = inf) -> None:
        if not limit >= MIN_LIMIT:
            raise ConfigError(
                f"the limit on memory must be at least {MIN_LIMIT // MIB} MiB, not {limit:,} bytes"
            )
        self.limit = limit
        self.step: float = LONGEST_STEP
        self._booked: dict[ref[Member], int] = {}
        self._open: WeakSet[Member] = WeakSet()
        self._gone: list[ref[Member]] = []  # a collection may come at any time, and on any thread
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

    def join(self, member: Member) -> None:
        self._booked[ref(member, self._gone.append)] = 0
        self._open.add(member)
        self.step = min(LONGEST_STEP, UNSEEN_SHARE * self.limit / len(self._open))

    def leave(self, member: Member) -> None:
        self._open.discard(member)
        self._book(member)

    def review(self, member: Member, now: float) -> None:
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

    def _ranking(self) -> list[tuple[Member, int]]:
        """Those over their share, each with it, in the order in which they give way."""
        share = int(self.limit / 2 / max(len(self._open), 1))
        members = [member for each in list(self._booked) if (member := each()) and member.held]
        ended = [(member, 0) for member in members if member not in self._open]
        over = [each for each in self._open if each.held > share and not each.evicted]
        over.sort(key=lambda member: member.held / (share + member.need), reverse=True)
        return ended + [(member, share) for member in over]

    def _evict(self, member: Member, now: float) -> None:
        member.evicted = True
        member.shrink_to(0, now)
        self._book(member)
        self._tell("is reached, so the sessions that hold the most are ended")

    def _book(self, member: Member) -> None:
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
