"""Delivered messages that the application has yet to read."""

from collections import deque
from dataclasses import dataclass
from operator import itemgetter

from ..stats.counters import Counters

MAX_MESSAGES = 16_384
MAX_BYTES = 32 << 20

_ENTRY_SIZE = 200  # about the bytes of a message beside its data
_DATA = itemgetter(0)


@dataclass(slots=True)
class Message:
    data: bytes
    sequence: int
    """The sender's count of messages, from 0."""
    recovered: bool
    """Whether it needed a repair."""
    delay: float
    """Seconds from when it would have arrived over the path's lowest delay until its delivery."""


class Inbox:
    """A bounded queue. When the reader stalls, the oldest messages make way and are counted."""

    def __init__(self, counters: Counters) -> None:
        self.discards = False
        """Whether the messages are for no one."""
        self._counters = counters
        self._entries: deque[tuple[bytes, int, bool, float]] = deque()  # the fields of a Message
        self._bytes = 0

    def __len__(self) -> int:
        return len(self._entries)

    @property
    def size(self) -> int:
        return self._bytes + _ENTRY_SIZE * len(self._entries)

    def shed(self, size: int, now: float) -> int:
        """Drop the oldest messages until so many bytes are free. Returns how many."""
        goal, before = self.size - size, len(self)
        while self._entries and self.size > goal:
            self.take()
        return before - len(self)

    def put(self, first: int, messages: list[bytes], recovered: bool, delay: float) -> None:
        self._counters.delivered_bytes += (size := sum(map(len, messages)))
        if self.discards:
            return
        for sequence, data in enumerate(messages, first):
            self._entries.append((data, sequence, recovered, delay))
        self._bytes += size
        while self._bytes > MAX_BYTES or len(self._entries) > MAX_MESSAGES:
            self.take()
            self._counters.dropped["inbox"] += 1

    def take(self) -> Message:
        message = Message(*self._entries.popleft())
        self._bytes -= len(message.data)
        return message

    def take_all(self) -> list[bytes]:
        """The data alone."""
        messages = list(map(_DATA, self._entries))
        self._entries.clear()
        self._bytes = 0
        return messages
