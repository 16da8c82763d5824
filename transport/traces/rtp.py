"""A captured stream of RTP: losses from its numbers, and changes of delay from its time stamps."""

import numpy as np

from .numbering import steps_of, unwrapped
from .offload import datagrams_in
from .pace import Floats, Integers, interval_of, paces_of
from .samples import Samples, trace_of
from .trace import Trace

_CLOCKS = (8000, 11_025, 16_000, 22_050, 24_000, 32_000, 44_100, 48_000, 90_000, 96_000)  # Hz
_CLOCK_ERROR = 0.03  # under half the distance between any two of them
_STRIDE = 200  # packets: several frames of video, whose packets come in clumps
_DRIFT = 2e-4  # the most by which two quartz clocks differ
_DRIFT_SHOWS = 60  # seconds; in less, a slope is more likely the link's


def read_rtp(
    times: Floats, low_numbers: Integers, stamps: Integers, sizes: Integers, notes: list[str]
) -> Trace:
    counts = datagrams_in(sizes, low_numbers)
    if joined := int((counts > 1).sum()):
        notes.append(f"Split {joined:,} packets that the system had joined from several.")
        within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        low_numbers = np.repeat(low_numbers, counts) + within
        times, stamps = np.repeat(times, counts), np.repeat(stamps, counts)
    numbers, restarted = unwrapped(low_numbers, times, notes)
    numbers, firsts = np.unique(numbers, return_index=True)
    times = times[firsts]
    delays = None if restarted else _delays(times, stamps[firsts])
    if delays is None:
        notes.append("It gives no delays, since its RTP time stamps do not follow a steady clock.")
        delays = np.full(len(numbers), np.nan)
    else:
        notes.append(
            "Its delays count from its fastest packet, since RTP shows only their changes."
        )
    interval = interval_of(paces_of(numbers, times, _STRIDE))
    samples = Samples(int(numbers[-1]) + 1, numbers, delays)
    return trace_of("a capture of RTP", samples, interval, notes=notes)


def _delays(times: Floats, stamps: Integers) -> Floats | None:
    """Only a frame's first packet has one: the others share its stamp, but were sent later."""
    steps = steps_of(stamps, 1 << 32)
    if (steps < 0).any():  # frames that are sent in another order than they are shown
        return None
    leading = np.append(True, steps > 0)
    ticks, arrived = np.append(0, np.cumsum(steps))[leading], times[leading] - times[0]
    if arrived[-1] <= 0:
        return None
    rate = ticks[-1] / arrived[-1]
    clock = min(_CLOCKS, key=lambda each: abs(rate / each - 1))
    if abs(rate / clock - 1) > _CLOCK_ERROR:
        return None
    transit = _without_drift(arrived - ticks / clock, ticks / clock)
    delays = np.full(len(times), np.nan)
    delays[leading] = transit - transit.min()
    return delays


def _without_drift(transit: Floats, sent_at: Floats) -> Floats:
    """The fastest packets of the first third and of the last should have taken equally long."""
    if sent_at[-1] < _DRIFT_SHOWS:
        return transit
    third = max(len(transit) // 3, 1)
    early, late = np.argmin(transit[:third]), np.argmin(transit[-third:]) - third
    slope = (transit[late] - transit[early]) / (sent_at[late] - sent_at[early])
    return np.asarray(transit - slope * sent_at) if abs(slope) <= _DRIFT else transit
