"""Delivered messages that the application has yet to read."""

from collections import deque
from dataclasses import dataclass

from .stats import Counters

MAX_MESSAGES = 16_384
MAX_BYTES = 32 << 20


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
        self._counters = counters
        self.messages: deque[Message] = deque()
        self._bytes = 0

    def __len__(self) -> int:
        return len(self.messages)

    def put(self, message: Message) -> None:
        self.messages.append(message)
        self._bytes += len(message.data)
        while self._bytes > MAX_BYTES or len(self.messages) > MAX_MESSAGES:
            self.take()
            self._counters.dropped["inbox"] += 1

    def take(self) -> Message:
        message = self.messages.popleft()
        self._bytes -= len(message.data)
        return message
