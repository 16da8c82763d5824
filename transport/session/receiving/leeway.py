"""When packets may wait until the next acknowledgement, if another passes their messages on.

That is so while all come in order and none is missing. The acknowledgement's timer is then set
already, and bounds the wait.
"""

from collections.abc import Callable
from math import inf
from typing import NamedTuple

from midaslink.fec.elastic.code import ElasticCode

from ..terms.terms import Terms
from ..wire.channels import SEQUENCE_MASK
from .inlet import QUEUED
from .receiver import Receiver

_NEAR_THE_WRAP = SEQUENCE_MASK - (1 << 20)  # more messages than any journal holds


class Leeway(NamedTuple):
    """For the path that brought the latest messages, and for their channel."""

    number: int
    """Of the next packet."""
    field: int
    """In the envelope of the next message."""
    runs: int
    """The most that may wait."""
    largest: int
    """Of a packet's body."""
    repairs_can_wait: bool
    delay: float
    """A packet that took longer asks for an earlier acknowledgement."""
    earliest_arrival: Callable[[int, float], float]


def leeway_of(receiver: Receiver, terms: Terms, now: float) -> Leeway | None:
    inlet, delivery = receiver.carrier, receiver.delivery
    if delivery.wake_at < inf or not inlet or not (runs := inlet.acknowledger.spare_runs):
        return None
    if terms.delivery == "playout" or not isinstance(terms.code, ElasticCode):
        return None
    if (field := delivery.next_field) & SEQUENCE_MASK > _NEAR_THE_WRAP:
        return None
    # A message may be missing that no later one has shown yet: after a loss, or on a dead path.
    repairs_can_wait = len(receiver.inlets) == 1 and now > inlet.arrivals.gap_at + terms.deadline
    delay = QUEUED * terms.deadline if inlet.acknowledger.is_calm(now) else inf
    number, clock = inlet.arrivals.newest + 1, inlet.clock
    return Leeway(number, field, runs, terms.mtu, repairs_can_wait, delay, clock.earliest_arrival)
