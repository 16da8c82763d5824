"""The two places where a message waits on its way in.

In its channel's `ReorderBuffer` it waits for those before it, or for its time of playout. In the
`Inbox` it waits for the application.
"""

from collections import deque
from dataclasses import dataclass
from heapq import heappop, heappush
from math import inf
from sys import getsizeof

from ...native import size_of
from ..parameters import Parameters
from ..statistics.causes import Cause
from ..statistics.counters import Counters
from .playout import Playout

MAX_HELD = 65_536
"""Past this many, the oldest gap is given up. The session's memory bounds their bytes."""

MAX_UNREAD, MAX_UNREAD_BYTES = 16_384, 32 << 20
"""Of the inbox. When the reader stalls, the oldest messages make way and are counted."""

MAX_ANNOUNCED = 256
"""Reports whose counts of messages are still awaited. They come once a second, but for the end."""

_HELD_SIZE = 450  # about the bytes of a held message beside its data
_UNREAD_SIZE = 300  # about the bytes of an unread message beside its data

_Group = tuple[list[bytes], int, bool, float]  # as a Message, but for several in a row


@dataclass(slots=True)
class Message:
    data: bytes
    sequence: int
    """The sender's count of messages, from 0."""
    recovered: bool
    """Whether a repair or a retransmission recovered it."""
    delay: float
    """Seconds from when it would have arrived over the path's lowest delay until its delivery."""


@dataclass(slots=True)
class _Held:
    """Messages that were sent together. Each of their sequence numbers leads here."""

    sequences: range
    messages: list[bytes] | None
    recovered: bool
    origin: float  # when it would have arrived over the path's lowest delay
    gap_expires: float  # when the messages missing before it are given up
    sent: float  # on the sender's clock


class ReorderBuffer:
    """Decides when each decoded message is delivered, and what became of every sequence number.

    Everything below `next` is settled: counted once, as direct, recovered, late or lost. A message
    above it is held, either with its data or, once delivered ahead of its turn, as a mere note.
    """

    def __init__(self, params: Parameters, counters: Counters, inbox: "Inbox") -> None:
        self.next = 0
        self.wake_at = inf
        self._playout = Playout(params) if params.delivery == "playout" else None
        self._counters, self._inbox = counters, inbox
        self._immediate = params.delivery == "immediate"
        self._deadline = params.deadline
        self._longest_wait = params.deadline - params.guard
        # Where nothing waits behind a gap, a late message is still worth waiting for.
        self._patience = params.deadline * (2 if self._immediate else 1)
        self._held: dict[int, _Held] = {}
        self._order: list[int] = []
        self._held_bytes = 0
        self._announced: deque[tuple[int, float]] = deque(maxlen=MAX_ANNOUNCED)

    @property
    def size(self) -> int:
        """About the bytes of memory that it holds."""
        return self._held_bytes + _HELD_SIZE * len(self._held) + getsizeof(self._held)

    def shed(self, size: int, now: float) -> int:
        """Deliver the oldest before their time, until so many bytes are free. Returns how many."""
        goal, before = self.size - size, len(self._held)
        while self._order and self.size > goal:
            if lost := self._order[0] - self.next:
                self._counters.lost += lost
                self._counters.misses.explain(Cause.RECEIVER, lost, 0)
            self.next = self._order[0]
            self._release(self._held[self.next], now)
        self._held = dict(self._held.items())  # a table does not shrink by itself
        count = before - len(self._held)
        self.advance(now)
        return count

    def add(
        self,
        first: int,
        messages: list[bytes],
        recovered: bool,
        origin: float,
        pause: float,
        now: float,
        lowest: float = 0.0,
    ) -> None:
        """Take messages that were sent together, `pause` seconds after the one before them.

        `lowest` is what their origin adds to their stamp: the clocks' offset and the lowest delay.
        """
        sequences = range(first, first + len(messages))
        if first < self.next or (self._held and not self._held.keys().isdisjoint(sequences)):
            for sequence, data in zip(sequences, messages, strict=True):
                if sequence >= self.next and sequence not in self._held:
                    own_pause = pause * (sequence == first)
                    self.add(sequence, [data], recovered, origin, own_pause, now, lowest)
        elif first == self.next and not self._playout:
            self._deliver(first, messages, recovered, origin, now)
            self.next = sequences.stop
            if self.wake_at == inf:
                return
        else:
            expires, sent = origin - pause + self._patience, origin - lowest
            if self._immediate:
                self._deliver(first, messages, recovered, origin, now)
                held = _Held(sequences, None, recovered, origin, expires, sent)
            else:
                expires = min(expires, origin + self._longest_wait)
                if self._playout:
                    self._playout.lowest = lowest
                    expires = min(expires, origin + self._playout.wait_for_gap(pause))
                held = _Held(sequences, messages, recovered, origin, expires, sent)
                self._held_bytes += size_of(messages)
            self._held.update(dict.fromkeys(sequences, held))
            heappush(self._order, first)
        self.advance(now)

    def expect_late_repairs(self) -> None:
        """The peer aims them at the deadline, although it has asked for playout."""
        if self._playout:
            self._playout.patience = self._deadline

    def announce(self, count: int, origin: float, now: float) -> None:
        """Note that the peer had sent `count` messages by then: this shows losses at the tail."""
        if count > (self._announced[-1][0] if self._announced else self.next):
            self._announced.append((count, origin + self._patience))
            self.advance(now)

    def advance(self, now: float, *, ending: bool = False) -> None:
        """Deliver and give up all that is due or, when the session ends, all that there is."""
        while True:
            held = self._held.get(self.next)
            if held:
                end, due = 0, self._playout.due(held.sent) if self._playout else now
            else:
                end, due = self._gap()
            crowded = len(self._held) > MAX_HELD
            if due == inf or (due > now and not ending and not crowded):
                self.wake_at = due
                return
            if held:
                self._release(held, now)
            else:
                self._counters.lost += end - self.next
                self._counters.misses.add(due - self._patience, end - self.next)
                self.next = end

    def _gap(self) -> tuple[int, float]:
        """Where the gap at `next` ends, and when it expires."""
        announced = self._announced
        while announced and announced[0][0] <= self.next:
            announced.popleft()
        if not self._order:
            return announced[0] if announced else (0, inf)
        end = self._order[0]
        held = self._held[end]
        expires = held.gap_expires
        if self._playout:
            expires += self._playout.arrival(held.sent) - held.origin
        if announced and announced[0][1] < expires:
            return min(end, announced[0][0]), announced[0][1]
        return end, expires

    def _release(self, held: _Held, now: float) -> None:
        if self._playout:
            self._playout.played(held.sent)
        heappop(self._order)
        for sequence in held.sequences:
            del self._held[sequence]
        if held.messages:
            self._held_bytes -= size_of(held.messages)
            self._deliver(self.next, held.messages, held.recovered, held.origin, now)
        self.next = held.sequences.stop

    def _deliver(
        self, first: int, messages: list[bytes], recovered: bool, origin: float, now: float
    ) -> None:
        counters, count, delay = self._counters, len(messages), now - origin
        if delay > self._deadline:
            counters.late += count
            counters.misses.add(origin, count)
        elif recovered:
            counters.recovered += count
        else:
            counters.direct += count
        counters.delays.add(delay, count)
        counters.delivered_bytes += size_of(messages)
        self._inbox.put(first, messages, recovered, delay)


class Inbox:
    """Delivered messages that the application has yet to read."""

    def __init__(self, counters: Counters) -> None:
        self.discards = False
        """Whether the messages are for no one."""
        self._count = self._bytes = 0
        self._counters = counters
        self._groups: deque[_Group] = deque()
        self._taken = 0  # of the first group

    def __len__(self) -> int:
        return self._count

    @property
    def size(self) -> int:
        return self._bytes + _UNREAD_SIZE * self._count

    def shed(self, size: int, now: float) -> int:
        """Drop the oldest messages until so many bytes are free. Returns how many."""
        goal, before = self.size - size, self._count
        while self._count and self.size > goal:
            self.take()
        return before - self._count

    def put(self, first: int, messages: list[bytes], recovered: bool, delay: float) -> None:
        """It keeps the list."""
        if self.discards:
            return
        self._groups.append((messages, first, recovered, delay))
        self._count += len(messages)
        self._bytes += size_of(messages)
        while self._bytes > MAX_UNREAD_BYTES or self._count > MAX_UNREAD:
            self.take()
            self._counters.dropped["inbox"] += 1

    def take(self) -> Message:
        (messages, first, recovered, delay), index = self._groups[0], self._taken
        data, messages[index] = messages[index], b""
        self._taken = (index + 1) % len(messages)
        if not self._taken:
            self._groups.popleft()
        self._count -= 1
        self._bytes -= len(data)
        return Message(data, first + index, recovered, delay)

    def take_all(self) -> list[bytes]:
        """The data alone."""
        messages = []
        while self._groups:
            messages += self._groups.popleft()[0]
        del messages[: self._taken]
        self._count = self._bytes = self._taken = 0
        return messages
