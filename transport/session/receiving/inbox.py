"""Delivered messages that the application has yet to read."""

from collections import deque
from dataclasses import dataclass

from ...native.lengths import size_of
from ..stats.counters import Counters

MAX_MESSAGES = 16_384
MAX_BYTES = 32 << 20

_ENTRY_SIZE = 300  # about the bytes of a message beside its data

_Group = tuple[list[bytes], int, bool, float]  # as a Message, but for several in a row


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
        self._count = self._bytes = 0
        self._counters = counters
        self._groups: deque[_Group] = deque()
        self._taken = 0  # of the first group

    def __len__(self) -> int:
        return self._count

    @property
    def size(self) -> int:
        return self._bytes + _ENTRY_SIZE * self._count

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
        while self._bytes > MAX_BYTES or self._count > MAX_MESSAGES:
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
