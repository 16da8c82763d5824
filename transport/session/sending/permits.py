"""When another may code and send messages for a while, and the books are kept afterwards.

That is so for a dense stream on one path with room: each message then leaves at once, under the
setting in force. A permit ends with the peer's next packet, since that may change anything.
"""

from math import inf
from typing import NamedTuple

from midaslink.fec.elastic.encoder import ElasticEncoder

from ..paths.path import NetworkPath
from ..stats.counters import Counters
from ..wire.channels import Channel
from .load import Load
from .numbering import Numbering
from .scheduler import Scheduler
from .steering import Steering

DENSE = 0.01
"""Seconds between messages. A thinner stream costs little, and would gain less."""

LONGEST = 0.06
"""Seconds that a permit lasts. It outlasts the usual time between acknowledgements."""

MOST_RUNS, MOST_AT_ONCE = 64, 64
"""Under one permit, and messages in a run."""

Dispatched = tuple[int, int, list[bytes], float]
"""A run: how many messages it had, their bytes, its bodies, and when it left."""


class Permit(NamedTuple):
    coder: ElasticEncoder
    until: float
    longest: int
    """Of a message."""
    number: int
    """Of the next packet."""
    sequence: int
    last_sent: float
    mask: int
    bits: int
    deadline: float
    """The last five go into the envelopes."""


class Permits:
    def __init__(
        self,
        path: NetworkPath,
        steering: Steering,
        scheduler: Scheduler,
        numbering: Numbering,
        load: Load,
        deadline: float,
        counters: Counters,
    ) -> None:
        self._path, self._steering, self._scheduler = path, steering, scheduler
        self._numbering, self._load = numbering, load
        self._deadline, self._counters = deadline, counters

    def issue(self, channel: Channel, longest: int, now: float) -> Permit | None:
        """Its holder wakes the session for the repairs, and must have it `redeem`ed first."""
        path, steering, coder = self._path, self._steering, self._steering.coder
        sequence, last_sent = self._numbering.position(channel)
        if steering.usual_gap > DENSE or now > last_sent + 2 * DENSE:
            return None
        if now < path.size.fell_at + self._deadline:  # earlier repairs must go in pieces
            return None
        until = min(self._scheduler.unhindered_until(path, channel, now), now + LONGEST)
        if until < now + DENSE or coder.ready_at(longest, MOST_RUNS * MOST_AT_ONCE, now) > now:
            return None
        steering.prepare(0, now)
        if coder.burst and not coder.lead:  # each repair would end the permit
            return None
        self._scheduler.leave_repairs()
        envelope = sequence, last_sent, self._numbering.mask, channel.bits, self._deadline
        return Permit(coder, until, longest, path.ledger.next_number, *envelope)

    def redeem(self, journal: list[Dispatched], channel: Channel) -> None:
        """Keep the books for what has left."""
        sent, left_at = 0, -inf
        for messages, size, bodies, left_at in journal:
            sent += messages
            self._counters.payload_bytes += size
            self._load.add(messages, size, left_at)
            self._path.has_sent(bodies, left_at)
        if sent:
            self._numbering.count(sent, channel, left_at)
            self._scheduler.watch_tail(self._path, left_at)
        self._scheduler.stir()
