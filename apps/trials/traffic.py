"""Test traffic without I/O: when messages leave, and how many together.

Every command that makes up a stream reads it from here, so that they all mean the same by it.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import count, cycle
from math import exp, inf, sqrt
from random import Random

from midaslink.fec import ConfigError

Departure = tuple[float, int]
"""Seconds from the start, and the number of messages that leave then: at least one."""

DEFAULT_FPS = 30
_KEYFRAME_EVERY = 2.0
"""Seconds, as live streaming services ask of an encoder."""

DEFAULT_SEED = 1
MAX_FPS = 1000
"""Timers ring no more often."""

_MAX_GROUP = 100_000
"""Frames from one keyframe to the next. Their sizes are drawn together."""

_KEYFRAME_SIZE = 4.0
"""Times the mean frame, as from a live encoder whose buffer is a few frames long."""

_DEVIATION = 0.35
"""The deviation of the logarithm of other frames' sizes. x264 at a fixed rate varies so much."""

_CORRELATION = 0.5
"""The correlation from one frame's size to the next, since a busy scene lasts."""


def steady(rate: float, size: int) -> Iterator[Departure]:
    """Messages of `size` bytes at `rate` bit/s, one at a time and without end."""
    _check(rate, size)
    interval = 8 * size / rate
    return ((number * interval, 1) for number in count())


def video(
    rate: float,
    size: int,
    fps: float = DEFAULT_FPS,
    keyframe_every: float = _KEYFRAME_EVERY,
    seed: int = 0,
    frame_sizes: Sequence[float] | None = None,
) -> Iterator[Departure]:
    """Frames without end, each cut into messages of `size` bytes, at a mean of `rate` bit/s.

    The first is a keyframe. `frame_sizes` replaces the made-up sizes: they repeat, scaled to the
    rate. What does not fill a message goes with the next frame, so a thin stream skips frames.
    """
    _check(rate, size)
    if not 0 < fps <= MAX_FPS:
        raise ConfigError(f"video needs more than 0 and at most {MAX_FPS:,} frames a second")
    if frame_sizes is None:
        if not 0 < keyframe_every * fps <= _MAX_GROUP:
            raise ConfigError(f"keyframes must be above zero and up to {_MAX_GROUP:,} frames apart")
        shares = _made_up(max(round(keyframe_every * fps), 1), Random(f"video {seed}"))
    elif any(frame_sizes) and all(0 <= each < inf for each in frame_sizes):
        mean = sum(frame_sizes) / len(frame_sizes)
        shares = cycle([each / mean for each in frame_sizes])
    else:
        raise ConfigError("frame sizes cannot be negative, and one must be above zero")
    return _cut(shares, rate / (8 * size * fps), fps)


def shaped(interval: float, fps: float | None = None, seed: int = 0) -> Iterator[Departure]:
    """A message every `interval` on average: as video if `fps` is given, and else steadily."""
    rate = 8 / interval  # of one-byte messages, since only their number matters here
    return video(rate, 1, fps, seed=seed) if fps else steady(rate, 1)


def first(messages: int, departures: Iterable[Departure]) -> Iterator[Departure]:
    """The departures of so many messages. The last may be a part of a frame."""
    for time, together in departures:
        if messages <= 0:
            return
        yield time, min(together, messages)
        messages -= together


def _check(rate: float, size: int) -> None:
    if not (0 < rate < inf and size > 0):
        raise ConfigError("traffic needs a rate and a message size above zero")


def _made_up(group: int, rng: Random) -> Iterator[float]:
    """Sizes as multiples of the mean. Each group of frames meets the rate, as rate control does."""
    keyframe = min(_KEYFRAME_SIZE, (group + 1) / 2)  # a short group must leave the others something
    busy = rng.gauss(0, _DEVIATION)
    while True:
        others = []
        for _ in range(group - 1):
            busy = _CORRELATION * busy + sqrt(1 - _CORRELATION**2) * rng.gauss(0, _DEVIATION)
            others.append(exp(busy))
        total = sum(others)
        yield keyframe
        yield from (each * (group - keyframe) / total for each in others)


def _cut(shares: Iterable[float], messages_a_frame: float, fps: float) -> Iterator[Departure]:
    owed = 0.0
    for frame, share in enumerate(shares):
        owed += share * messages_a_frame
        if (messages := round(owed)) > 0:
            owed -= messages
            yield frame / fps, messages
