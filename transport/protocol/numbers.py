"""Which of the peer's packet numbers have arrived."""

from array import array

from .stats import Counters
from .wire import BadPacketError

WINDOW = 8192
"""How far a packet may trail the newest. An older one cannot be told from a replay."""


class PacketNumbers:
    def __init__(self, counters: Counters) -> None:
        self.newest = -1
        self._counters = counters
        self._seen = array("q", [-1]) * WINDOW

    def admit(self, number: int) -> None:
        """Note a packet that has passed its check. Raises BadPacketError if it is not new."""
        if number > self.newest:
            self._counters.packets_lost += number - self.newest - 1
            self.newest = number
        elif number <= self.newest - WINDOW or self._seen[number % WINDOW] == number:
            raise BadPacketError("duplicate")
        else:
            self._counters.packets_lost -= 1
        self._seen[number % WINDOW] = number
