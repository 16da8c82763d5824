"""What a recording shows of one path's way out, in a few figures."""

from dataclasses import dataclass
from math import inf

import numpy as np

from midaslink.transport.recording.analysis import STEP, analyse
from midaslink.transport.recording.reading import Array, Excerpt
from midaslink.transport.session.wire.acks import LOST

FASTEST_SEEN = 1.25e7
"""Bytes a second. Above that, packets come closer together than the receiver's timers can tell."""


@dataclass(frozen=True)
class Survey:
    """Its fields are the keys of the JSON. Times are in seconds. None is not known."""

    number: int
    name: str
    rtt: float | None = None
    loss: float | None = None
    outages: int | None = None
    longest_outage: float | None = None
    delay_p99: float | None = None
    """Above the lowest."""
    capacity: float | None = None
    """Bits a second on the wire, at the median. None also where no limit showed."""
    mtu: int | None = None
    """The largest IP packet, if that is less than was asked for."""

    @classmethod
    def of(cls, number: int, name: str, excerpt: Excerpt) -> "Survey":
        labels, fates = excerpt.there
        if not np.isfinite(fates[:, 3]).any():
            return cls(number, name)
        packets, lost, seconds = fates[:, 1], fates[:, 3] == LOST, max(fates[-1, 0], STEP)
        delays, queue, _, spans, _ = analyse(fates, seconds)
        rate = _median_rate(queue.totals) if queue else inf
        return cls(
            number,
            name,
            rtt=min((label.rtt for label in labels if label.rtt), default=None),
            loss=round(float(packets[lost].sum() / packets.sum()), 6),
            outages=len(spans),
            longest_outage=round(max((end - begin for begin, end in spans), default=0), 4),
            delay_p99=round(float(np.quantile(delays, 0.99)), 4),
            capacity=round(8 * rate) if rate < FASTEST_SEEN else None,
            mtu=labels[-1].mtu or None,
        )


def _median_rate(totals: Array) -> float:
    """Over whole seconds, since a cellular link serves in bursts."""
    steps = min(round(1 / STEP), len(totals) - 1)
    return float(np.median(np.diff(totals[::steps]))) / (steps * STEP)
