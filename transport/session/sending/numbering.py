"""Puts messages in their envelopes: each channel's sequence, the time, and the pause before."""

from math import inf

from midaslink.fec.wrap import MASK

from ..stats.counters import Counters
from ..wire.channels import SEQUENCE_MASK, Channel
from ..wire.envelopes import enveloped, pause_for


class Numbering:
    def __init__(self, deadline: float, counters: Counters) -> None:
        self._deadline, self._counters, self.mask = deadline, counters, MASK
        self._further: dict[int, int] = {}  # the first channel has the rest of `counters.sent`
        self._on_further = 0
        self._last_sent_on: dict[int, float] = {}

    @property
    def last_sent(self) -> float:
        return max(self._last_sent_on.values(), default=-inf)

    @property
    def further(self) -> tuple[int, ...]:
        """The messages sent on each channel after the first."""
        numbers = range(1, 1 + max(self._further, default=0))
        return tuple(self._further.get(number, 0) for number in numbers)

    def open_channels(self) -> None:
        self.mask = SEQUENCE_MASK

    def frames(self, messages: list[bytes], channel: Channel, now: float) -> list[bytes]:
        first, last_sent = self.position(channel)
        self.count(len(messages), channel, now)
        pause = pause_for(now - last_sent, self._deadline)
        return enveloped(messages, first, self.mask, channel.bits, now, pause)

    def position(self, channel: Channel) -> tuple[int, float]:
        """Its next sequence, and when its last message was sent."""
        last_sent = self._last_sent_on.get(channel.number, -inf)
        if channel.number:
            return self._further.get(channel.number, 0), last_sent
        return self._counters.sent - self._on_further, last_sent

    def count(self, count: int, channel: Channel, now: float) -> None:
        """So many have their envelopes."""
        if number := channel.number:
            self._further[number] = self._further.get(number, 0) + count
            self._on_further += count
        self._counters.sent += count
        self._last_sent_on[number] = now

    def skip(self, count: int, channel: Channel) -> None:
        """So many are dropped. The peer will count them as lost, and not wait for them."""
        self.count(count, channel, -inf)
