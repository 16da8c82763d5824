"""A delivery for each channel, so that a gap in one holds up no other."""

from collections.abc import Callable, Sequence
from math import inf

from midaslink.fec.wrap import unwrap

from ..wire.channels import channel_of, sequence_of
from .delivery import Delivery


class Channels:
    def __init__(self, another: Callable[[], Delivery]) -> None:
        self.wake_at = inf
        self.split = False
        """Until then there is one channel, whose sequence has the whole field."""
        self._deliveries, self._another = {0: another()}, another

    @property
    def next(self) -> int:
        """How many messages are settled, in all."""
        return sum(each.next for each in self._deliveries.values())

    @property
    def size(self) -> int:
        return sum([each.size for each in self._deliveries.values()])

    def shed(self, size: int, now: float) -> int:
        """From the channel that holds the most."""
        count = max(self._deliveries.values(), key=lambda each: each.size).shed(size, now)
        self._review()
        return count

    def add(
        self,
        field: int,
        messages: list[bytes],
        recovered: bool,
        origin: float,
        pause: float,
        now: float,
        lowest: float,
    ) -> None:
        """As `Delivery.add`, but with the sequence `field` of the first one's envelope."""
        delivery = self._delivery(channel_of(field) if self.split else 0)
        first = (sequence_of if self.split else unwrap)(field, delivery.next)
        delivery.add(first, messages, recovered, origin, pause, now, lowest)
        if delivery.wake_at != self.wake_at:
            self._review()

    def announce(self, counts: Sequence[int], origin: float, now: float) -> None:
        for number, count in enumerate(counts if self.split else counts[:1]):
            if count:
                self._delivery(number).announce(count, origin, now)
        self._review()

    def start_at(self, counts: Sequence[int]) -> None:
        """For an end that joins late: so many messages of each channel went before its time."""
        for number, count in enumerate(counts if self.split else counts[:1]):
            self._delivery(number).next = count

    def expect_late_repairs(self) -> None:
        """For a peer of the first release, which has one channel."""
        self._deliveries[0].expect_late_repairs()

    def advance(self, now: float, *, ending: bool = False) -> None:
        for delivery in self._deliveries.values():
            delivery.advance(now, ending=ending)
        self._review()

    def _delivery(self, number: int) -> Delivery:
        if number not in self._deliveries:
            self._deliveries[number] = self._another()
        return self._deliveries[number]

    def _review(self) -> None:
        self.wake_at = min([each.wake_at for each in self._deliveries.values()])
