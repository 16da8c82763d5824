"""A whole session on the virtual network, and which of its messages missed their deadline.

It answers what the simulator of fixed codes cannot: the elastic code, feedback, jitter and queues.
The handshake crosses a link that only delays. The impairments start with the first message.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from math import inf

from midaslink.fec import ConfigError
from midaslink.fec.units import format_time
from midaslink.transport.carriers import largest_message
from midaslink.transport.connection.errors import ConnectError
from midaslink.transport.connection.parameters import Options, Parameters
from midaslink.transport.netem.settings import Netem

from .traffic import Departure, first
from .virtual import VirtualNetwork

_KEPT = 64  # messages that leave before those delivered are judged


@dataclass(frozen=True)
class Rehearsed:
    missed: list[int]
    """The sequence numbers that were late or lost."""
    overhead: float


def rehearse(
    params: Parameters,
    netem: Netem,
    size: int,
    interval: float,
    count: int,
    *,
    schedule: Iterable[Departure] | None = None,
    advance: Callable[[int], None] = lambda _: None,
    most_misses: float = inf,
) -> Rehearsed:
    """Send `count` messages: one every `interval`, or else the first of `schedule`.

    `advance` hears of the messages as they leave. The run ends early once it is over `most_misses`.
    """
    if schedule is None:
        schedule = ((number * interval, 1) for number in range(count))
    net = _connected(params, netem.seeded(), size)
    start, data = net.now, bytes(size)
    on_time = bytearray()
    numbers: list[int] = []  # of the messages that the session took
    good = settled = told = 0

    def judge() -> None:
        nonlocal good, settled
        for message, _ in net.server.collect():
            number, in_time = numbers[message.sequence], message.delay <= params.deadline
            on_time[number] = in_time
            good, settled = good + in_time, max(settled, number + 1)

    for time, together in first(count, schedule):
        net.run_to(start + time)
        taken = net.client.offer([data] * together)
        numbers += range(len(on_time), len(on_time) + taken)
        on_time += bytes(together)
        if len(on_time) - told >= _KEPT:
            judge()
            advance(len(on_time) - told)
            told = len(on_time)
            if settled - good > most_misses:
                break
    net.run(interval + 2 * params.deadline + netem.base_delay + 4 * netem.jitter)
    judge()
    advance(count - told)
    missed = [number for number, in_time in enumerate(on_time) if not in_time]
    return Rehearsed(missed, net.client.stats.overhead)


def _connected(params: Parameters, netem: Netem, size: int) -> VirtualNetwork:
    options, clean = Options(mtu=params.mtu, idle_timeout=inf), Netem(delay=netem.base_delay)
    largest_message("udp", params, options, at_least=size)
    net = VirtualNetwork(params, clean, clean, client_options=options, server_options=options)
    try:
        net.shake_hands()
    except ConnectError:
        raise ConfigError(
            f"a delay of {format_time(netem.base_delay)} is too long for a session's handshake"
        ) from None
    net.switch(netem, netem.way_back())
    return net
