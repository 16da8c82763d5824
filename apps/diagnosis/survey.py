"""What a recording shows of one path's way out, in a few figures."""

from dataclasses import dataclass

import numpy as np

from midaslink.transport.recording import losses, timing
from midaslink.transport.recording.reading import Excerpt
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
        if not (timed := np.isfinite(fates[:, 3])).any():
            return cls(number, name)
        sent, packets, lost = fates[:, 0], fates[:, 1], fates[:, 3] == LOST
        spans, _ = losses.outages(sent, packets, lost)
        times, counts, sizes, transits = fates[timed].T
        delays = timing.above_lowest(times, transits)
        left = np.maximum.accumulate(times + delays)
        totals = timing.timing_of(times, counts, sizes, left, max(sent[-1], timing.STEP)).totals
        seconds = totals[:: min(int(1 / timing.STEP), len(totals) - 1)]
        rate = float(np.median(np.diff(seconds))) / min(1, timing.STEP * (len(totals) - 1))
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
