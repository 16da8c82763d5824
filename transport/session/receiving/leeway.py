"""When packets may wait until the next acknowledgement, if another passes their messages on.

That is so while each path brings its packets in order, and no repair could be of use.
"""

from collections.abc import Callable
from math import inf
from typing import NamedTuple

from midaslink.fec.elastic.code import ElasticCode

from ..terms.terms import Terms
from ..wire.acks import bonded_interval
from ..wire.channels import SEQUENCE_MASK
from ..wire.envelopes import LONGEST_PAUSE
from .inlet import QUEUED
from .receiver import Receiver

MOST_AHEAD = 256
"""Messages by which one may be ahead of its turn."""

_NEAR_THE_WRAP = SEQUENCE_MASK - (1 << 20)  # more messages than any journal holds
_TIMER_LAG = 0.003  # seconds, at the most


class Leeway(NamedTuple):
    """For the channel of the latest messages. Its holder moves `numbers` and `held` on."""

    numbers: dict[int, int]
    """For each path that has leeway: that of its next packet."""
    field: int
    """In the envelope of the message that is next in line."""
    held: dict[int, bytes]
    """The messages that wait for their turn, by their fields, and without the tag."""
    runs: int
    """The most that may wait."""
    wait: float
    """Seconds for which they may. Infinite if the session's timer is set for them already."""
    largest: int
    """Of a packet's body."""
    repairs_can_wait: bool
    delay: float
    """A packet that took longer asks for an earlier acknowledgement."""
    patience: float
    """A message ahead of its turn may wait if its age and the pause before it are less. Else the
    session might have to give up on those before it."""
    pause_unit: float
    earliest_arrival: Callable[[int, float], float]


def leeway_of(
    receiver: Receiver, terms: Terms, bonded: bool, tag: bytes, now: float
) -> Leeway | None:
    deadline, inlets = terms.deadline, receiver.inlets
    # After a loss, or on a dead path, a message may be missing that no later one has shown yet.
    whole = not bonded and now > inlets[0].arrivals.gap_at + deadline
    if not whole and now < receiver.repair_at + deadline:
        return None
    if terms.delivery == "playout" or not isinstance(terms.code, ElasticCode):
        return None
    numbers, runs = {}, MOST_AHEAD
    for number, inlet in inlets.items():
        if spare := inlet.acknowledger.spare_runs:
            numbers[number], runs = inlet.arrivals.newest + 1, min(runs, spare)
    field = receiver.delivery.next_field
    if not numbers or field & SEQUENCE_MASK > _NEAR_THE_WRAP:
        return None
    if (held := receiver.delivery.latest.held_for(tag, field, MOST_AHEAD, terms.mtu)) is None:
        return None

    wait, delay, patience = inf, inf, -inf
    if bonded:
        wait = bonded_interval(deadline)
        if terms.delivery == "ordered":
            patience = deadline - terms.guard - wait - _TIMER_LAG
    elif inlets[0].acknowledger.is_calm(now):
        delay = QUEUED * deadline
    unit, clock = deadline / LONGEST_PAUSE, receiver.clock.earliest_arrival
    return Leeway(numbers, field, held, runs, wait, terms.mtu, whole, delay, patience, unit, clock)
