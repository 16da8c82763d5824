"""A captured ping: pairs each reply with its request."""

import numpy as np
from numpy.typing import NDArray

from .numbering import steps_of, unwrapped
from .pace import Floats, Integers, interval_of, paces_of
from .samples import Samples, median_of, trace_of
from .trace import Trace

_KIND = "a capture of ping"
_COPY_WITHIN = 10  # requests; a number that comes again later has wrapped


def read_echoes(
    times: Floats, low_numbers: Integers, is_reply: NDArray[np.bool_], end: float, notes: list[str]
) -> Trace:
    """`end` is when the capture stopped."""
    if is_reply.all() or not is_reply.any():
        return _one_side(times, low_numbers, "replies" if is_reply.any() else "requests", notes)
    asked, round_trips = _paired(times, low_numbers, is_reply)
    sent_at, answered = times[asked], ~np.isnan(round_trips)
    numbers = _numbered(low_numbers[asked], sent_at, notes)
    slowest = round_trips[answered].max(initial=0)
    settled = answered | (sent_at + slowest <= end)  # the others' replies may be on their way
    length = int(numbers[settled].max(initial=-1)) + 1
    if missing := int(numbers.max()) + 1 - len(np.unique(numbers)):
        notes.append(
            f"Took {missing:,} requests that it lacks as lost. If it was made at the end that "
            "answers, its round trips are not the link's."
        )
    samples = Samples(length, numbers[answered], round_trips[answered] / 2, sent_at[answered])
    interval = interval_of(paces_of(numbers, sent_at))
    return trace_of(_KIND, samples, interval, median_of(round_trips), notes)


def _paired(
    times: Floats, low_numbers: Integers, is_reply: NDArray[np.bool_]
) -> tuple[Integers, Floats]:
    """The places of the requests, without copies, and their round trips."""
    asked, round_trips = np.zeros(len(times), np.int64), np.full(len(times), np.nan)
    latest, count = dict[int, int](), 0
    for place, number in enumerate(map(int, low_numbers)):
        request = latest.get(number)
        if not is_reply[place]:
            if request is None or count - request > _COPY_WITHIN:
                latest[number], asked[count], count = count, place, count + 1
        elif request is not None and np.isnan(round_trips[request]):
            round_trips[request] = max(times[place] - times[asked[request]], 0)
    return asked[:count], round_trips[:count]


def _numbered(low_numbers: Integers, times: Floats, notes: list[str]) -> Integers:
    """fping and Windows share one count among all hosts, so there a gap is no loss."""
    steps = steps_of(low_numbers)
    if len(steps) and not (np.abs(steps) <= 1).any():
        return np.arange(len(times))
    return unwrapped(low_numbers, times, notes)[0]


def _one_side(times: Floats, low_numbers: Integers, side: str, notes: list[str]) -> Trace:
    numbers = unwrapped(low_numbers, times, notes)[0]
    notes.append(f"It has only {side}, so only the gaps in their numbers count as lost.")
    samples = Samples(int(numbers.max()) + 1, numbers, np.full(len(times), np.nan))
    return trace_of(_KIND, samples, interval_of(paces_of(numbers, times)), notes=notes)
