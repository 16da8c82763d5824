"""Sorts recorded losses in three: a queue that overflowed, outages, and scattered loss."""

import numpy as np
from numpy.typing import NDArray

from midaslink.fec.loss import Span

from ..session.paths.depth import CONTRAST, LEAST_LOSS
from ..session.paths.history import UNLIKELY
from ..session.wire.acks import LOST
from .reading import Array

SHORTEST_OUTAGE = 0.002
"""Seconds. A shorter one, as inside one frame, would seldom meet a packet of the replay."""

UNSEEN = 0.5
"""An outage reaches halfway to the packets on either side, but by no more than so many seconds."""

SAMPLE, SHARE_STEP = 200, 1.0
"""A share of scattered loss is taken over about so many packets, and at least so many seconds."""

DEEP = 0.85
"""Losses at this share of the longest queue are overflows, if they stand out from the rest."""

Mask = NDArray[np.bool_]


def overflows(ahead: Array, fates: Array, full: Mask) -> tuple[int | None, Mask]:
    """The queue's limit in bytes, if one showed, and which losses it caused.

    Each fate had so many bytes `ahead` of it in the queue, at a time when the link was `full`.
    """
    _, packets, size, delay = fates.T
    lost, one = delay == LOST, size / packets
    depth = (ahead + one)[~lost].max()
    deep = full & (ahead > 0) & (ahead + one.max() >= DEEP * depth)
    in_deep, elsewhere = (
        packets[lost & each].sum() / max(packets[each].sum(), 1) for each in (deep, ~deep)
    )
    if in_deep <= CONTRAST * elsewhere + LEAST_LOSS * bool(elsewhere):
        return None, np.zeros_like(lost)
    return int(depth), lost & deep


def outages(sent: Array, packets: Array, lost: Mask) -> tuple[list[Span], Mask]:
    """The runs of losses that chance would hardly make, and which losses are in them."""
    first, stop = np.flatnonzero(np.diff(lost, prepend=False, append=False)).reshape(-1, 2).T
    totals = np.append(0, packets.cumsum())
    chance = min(len(first) / packets[~lost].sum(), 0.5)
    reach = np.minimum(np.diff(sent, prepend=sent[0], append=sent[-1]) / 2, UNSEEN)
    begin, end = sent[first] - reach[first], sent[stop - 1] + reach[stop]
    unlikely = chance ** (totals[stop] - totals[first] - 1) < UNLIKELY
    kept = unlikely & (end - begin >= SHORTEST_OUTAGE)
    edges = np.zeros(len(lost) + 1)
    edges[first[kept]], edges[stop[kept]] = 1, -1
    return list(zip(begin[kept].tolist(), end[kept].tolist(), strict=True)), edges.cumsum()[:-1] > 0


def scattered(sent: Array, packets: Array, lost: Mask, seconds: float) -> tuple[list[float], float]:
    """The share of packets lost in each step, and the step."""
    steps = max(int(min(seconds / SHARE_STEP, packets.sum() / SAMPLE)), 1)
    losses, offered = (
        np.histogram(sent, steps, (0, seconds), weights=each)[0]
        for each in (packets * lost, packets)
    )
    return (losses / np.maximum(offered, 1)).tolist(), seconds / steps
