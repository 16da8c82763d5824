"""Puts messages in their envelopes: each channel's sequence, the time, and the pause before."""

from math import inf

from midaslink.fec.wrap import MASK

from ..stats.counters import Counters
from ..wire.channels import SEQUENCE_MASK, Channel
from ..wire.packets import ENVELOPE, LONGEST_PAUSE, stamp


class Numbering:
    def __init__(self, deadline: float, counters: Counters) -> None:
        self._deadline, self._counters, self._mask = deadline, counters, MASK
        self._further: dict[int, int] = {}  # the first channel has the rest of `counters.sent`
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
        since = max(now - self._last_sent_on.get(number, -inf), 0) / self._deadline
        sent_at, pause = stamp(now), int(LONGEST_PAUSE * min(since, 1))
        frames, bits, mask = [], channel.bits, self._mask
        for sequence, data in enumerate(messages, first):
            frames.append(ENVELOPE.pack(bits | sequence & mask, sent_at, pause) + data)
            pause = 0
        self._last_sent_on[number] = now
        return frames

    def skip(self, count: int, channel: Channel) -> None:
        """So many are dropped. The peer will count them as lost, and not wait for them."""
        self._count(count, channel)
        self._last_sent_on.pop(channel.number, None)

    def _count(self, count: int, channel: Channel) -> int:
        """Returns the sequence of the first."""
        if number := channel.number:
            first = self._further.get(number, 0)
            self._further[number] = first + count
        else:
            first = self._counters.sent - sum(self._further.values())
        self._counters.sent += count
        return first
