"""Finds a session, a path and a direction in a recording, and gives their packet records."""

from collections import Counter
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from midaslink.fec import ConfigError

from ..text import FilePath
from .blocks import MAX_FILE, TITLE, Block, Label, blocks_of

_MAX_RECORDS, LONGEST = 4_000_000, 4 * 3600.0
"""The most that is replayed at once: records of one direction, and seconds."""

LATEST = -1
"""In place of a session's number."""

DIRECTIONS = "out", "in"

_LAST_DATE = 253_402_214_400  # of the year 9999
_EARLY = 15.0  # seconds; the sender holds no record back for longer

Array = NDArray[np.float64]


class Choice(NamedTuple):
    """What is left open is the one with the most traffic."""

    session: int | None = None
    path: int | None = None
    direction: str | None = None
    start: float = 0.0
    """Seconds after the first of the session that the file holds."""
    seconds: float = LONGEST
    worst: bool = False
    """Whether to start, instead, where so many seconds had the most misses."""


class Track(NamedTuple):
    """One direction of one path."""

    labels: list[Label]
    records: Array
    """A row for each `PacketRecord`, in the order of sending. Times count from the chosen start."""


class Excerpt(NamedTuple):
    there: Track
    back: Track
    zero: float
    """The chosen start, on the clock of the labels."""
    notes: list[str]


def is_recording(path: FilePath) -> bool:
    try:
        with open(path, "rb") as file:
            return file.seekable() and file.read(len(TITLE)) == TITLE
    except OSError:
        return False


def read_recording(path: FilePath, choice: Choice) -> Excerpt:
    """Raises ConfigError."""
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_FILE + 1)
        if len(data) > MAX_FILE:
            raise ConfigError(f"it is over the limit of {MAX_FILE >> 20} MiB")
        return excerpt_of(blocks_of(data), choice)
    except (OSError, ConfigError) as error:
        raise ConfigError(f"the recording {path}: {getattr(error, 'strerror', error)}") from None


def excerpt_of(blocks: list[Block], choice: Choice) -> Excerpt:
    if not blocks:
        raise ConfigError("it holds no session; none opened, or it lasted under a second")
    keys = sorted({(block.label.began, block.label.peer) for block in blocks})
    numbers = {key: number for number, key in enumerate(keys, 1)}
    wanted = len(keys) if choice.session == LATEST else choice.session
    session, of_session, sessions = _choose(
        "session", wanted, [(numbers[each.label[:2]], each) for each in blocks]
    )
    path, of_path, paths = _choose("path", choice.path, [(b.label.path, b) for b in of_session])
    direction, there, _ = _choose(
        "direction", choice.direction, [(each.label.direction, each) for each in of_path]
    )
    first, last = (pick(each.label.at for each in of_session) for pick in (min, max))
    zero = first + choice.start
    if choice.worst and last - first > choice.seconds:
        zero = max(_worst([each.label for each in there], choice.seconds), first)
    if zero > last:
        raise ConfigError(f"session {session} has only {last - first:.0f} s; start earlier")
    back = [each for each in of_path if each.label.direction != direction]
    track, label = _track(there, zero, choice.seconds), there[0].label
    date = datetime.fromtimestamp(min(label.began + zero, _LAST_DATE), UTC)
    way = f"{'to' if direction == 'out' else 'from'} {label.peer}"
    notes = [f"Read as a recording of the way {way}, at {date:%Y-%m-%d %H:%M:%S} UTC."]
    if len(sessions) > 1:
        notes.append(f"It is session {session} of {len(sessions)}; `session N` picks another.")
    if len(paths) > 1:
        notes.append(f"It is path {path} ({label.name}) of {len(paths)}; `path N` picks another.")
    if len(track.records) and (
        zero > first + choice.start or track.labels[-1].at < there[-1].label.at
    ):
        part = f"{'the worst ' * choice.worst}{track.records[-1, 0]:.0f} s of {last - first:.0f} s"
        notes.append(f"Took {part}, `from {zero - first:.0f}s`.")
    return Excerpt(track, _track(back, zero, choice.seconds), zero, notes)


def _worst(labels: list[Label], seconds: float) -> float:
    """When to start, so that the misses have a lead-in and are not cut off at the end."""
    times, missed = np.array([(each.at, each.missed) for each in labels]).T
    starts = times.clip(max=times[-1] - seconds)
    middle = np.interp(starts + 0.9 * seconds, times, missed)
    return float(starts[np.argmax(middle - np.interp(starts + 0.1 * seconds, times, missed))])


def _choose(
    what: str, wanted: int | str | None, keyed: Iterable[tuple[int | str, Block]]
) -> tuple[int | str, list[Block], list[int | str]]:
    """The key, its blocks, and all keys."""
    keyed, sizes = list(keyed), Counter[int | str]()
    for key, block in keyed:
        sizes[key] += block.label.size
    if wanted is None:
        [(wanted, _)] = sizes.most_common(1)
    elif wanted not in sizes:
        known = sorted(map(str, sizes), key=lambda text: (len(text), text))
        listed = ", ".join(known) if len(known) <= 8 else f"{known[0]} to {known[-1]}"
        raise ConfigError(f"it has no {what} {wanted}, only {listed}")
    return wanted, [block for key, block in keyed if key == wanted], list(sizes)


def _track(blocks: list[Block], zero: float, seconds: float) -> Track:
    kept, count = [], 0
    for block in blocks:
        if count >= _MAX_RECORDS or block.label.at > zero + seconds:
            break
        if block.label.at >= zero - _EARLY:
            kept.append(block)
            count += block.label.fates
    records = np.concatenate([np.empty((0, 4)), *(block.records() for block in kept)])
    records[:, 0] -= zero
    records = records[(records[:, 0] >= 0) & (records[:, 0] <= seconds)]
    return Track([each.label for each in kept], records[np.argsort(records[:, 0], kind="stable")])
