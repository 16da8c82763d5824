"""How long messages would wait on a link if each loss were made good by the very next packet.

It takes no session, so it is quick and can cover a whole trace. Without a queue no code does
better. With one, a sender that drops what is already late may.
"""

from math import ceil, inf

import numpy as np

from midaslink.apps.trials.prediction import Traffic
from midaslink.transport.netem.impairment import Impairment
from midaslink.transport.netem.settings import Netem
from midaslink.transport.netem.traffic import first
from midaslink.transport.session.paths.lowest import Lowest

from .timeline import Timeline
from .workload import MESSAGES

_MOST_PACKETS = 200_000  # about a second's work


def least_wait(netem: Netem, traffic: Traffic, share: float) -> float:
    """The wait, above the lowest delay, that only this share of messages exceeds."""
    count = MESSAGES
    if timeline := Timeline.of(netem):
        count = min(max(timeline.pattern.length, MESSAGES), _MOST_PACKETS)
        traffic = Traffic(1, timeline.seconds / count)
    sent, arrived = _crossings(netem, traffic, count)
    made_good = np.minimum.accumulate(np.array(arrived)[::-1])[::-1].tolist()
    lowest = Lowest()
    waits: list[float] = []
    for leaves, comes in zip(sent, made_good, strict=True):
        if comes < inf:
            lowest.observe(comes - leaves, comes)
            waits.append(comes - leaves - lowest.value)
        else:  # the loss lasts to the end, or longer
            waits.append(sent[-1] - leaves)
    return sorted(waits)[max(ceil(count * (1 - share)) - 1, 0)]


def _crossings(netem: Netem, traffic: Traffic, count: int) -> tuple[list[float], list[float]]:
    """When each packet leaves, and when it arrives."""
    link, packet = Impairment[int](netem), bytes(traffic.size)
    sent: list[float] = []
    arrived = [inf] * count

    def drain(until: float) -> None:
        while (at := link.wake_at) < until:
            for _, number in link.pop(at):
                arrived[number] = min(arrived[number], at)

    for time, together in first(count, traffic.schedule()):
        drain(time)
        for _ in range(together):
            link.push(packet, len(sent), time)
            sent.append(time)
    drain(inf)
    return sent, arrived
