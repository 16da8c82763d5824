"""Puts messages in their envelopes: each channel's sequence, the time, and the pause before."""

from math import inf

from midaslink.fec.wrap import MASK

from ..stats.counters import Counters
from ..wire.channels import SEQUENCE_MASK, Channel
from ..wire.envelopes import LONGEST_PAUSE, enveloped


class Numbering:
    def __init__(self, deadline: float, counters: Counters) -> None:
        self._deadline, self._counters, self._mask = deadline, counters, MASK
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
        self._mask = SEQUENCE_MASK

    def frames(self, messages: list[bytes], channel: Channel, now: float) -> list[bytes]:
        number, first = channel.number, self._count(len(messages), channel)
        since = (now - self._last_sent_on.get(number, -inf)) / self._deadline
        pause = LONGEST_PAUSE if since > 1 else int(LONGEST_PAUSE * since) if since > 0 else 0
        self._last_sent_on[number] = now
        return enveloped(messages, first, self._mask, channel.bits if number else 0, now, pause)

    def skip(self, count: int, channel: Channel) -> None:
        """So many are dropped. The peer will count them as lost, and not wait for them."""
        self._count(count, channel)
        self._last_sent_on.pop(channel.number, None)

    def _count(self, count: int, channel: Channel) -> int:
        """Returns the sequence of the first."""
        if number := channel.number:
            first = self._further.get(number, 0)
            self._further[number] = first + count
            self._on_further += count
        else:
            first = self._counters.sent - self._on_further
        self._counters.sent += count
        return first
