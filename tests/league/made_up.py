"""Traces that look like real links, as netem options. They are the same in every run.

Their files are kept under build/, so a line that names one also works with `midaslink netem`.
"""

import os
import shlex
from hashlib import sha256
from itertools import pairwise
from math import exp
from pathlib import Path
from random import Random

FOLDER = Path(__file__).parents[2] / "build" / "league"

STEP = 0.010
"""How long each sample of delay or loss holds."""

SLOT_BITS = 1500 * 8
SHARE_SPREAD, SHARE_LASTS = 0.5, (10, 80)
"""A cell gives each phone a new share every so many milliseconds. The shares are log-normal."""

STARVED = 0.02
"""The part of those turns in which a phone gets nothing."""

HANDOVER_EVERY, HANDOVER_AT, HANDOVER_LASTS = 15.0, 8.0, 0.45
"""Starlink moves to another satellite on a fixed beat."""

BLIPS = 0.003
"""The share of Starlink's samples that are lost between handovers."""


def saved(name, numbers):
    """A file with a number on each line, as a word of a netem line."""
    text = "".join(f"{number}\n" for number in numbers)
    file = FOLDER / f"{name}-{sha256(text.encode()).hexdigest()[:8]}.txt"
    if not file.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        draft = file.with_suffix(f".{os.getpid()}")  # no other process may read half of it
        draft.write_text(text)
        draft.replace(file)
    return shlex.quote(str(file))


def cellular(contour, cell="cellular"):
    """A capacity that flickers around straight lines through `contour`, in Mbit/s by the second.

    Each `cell` flickers in its own way.
    """
    rng, slots, credit, share, share_until = Random(cell), [], 0.0, 1.0, 0
    for (begin, first), (end, last) in pairwise(contour.items()):
        for ms in range(1000 * begin, 1000 * end):
            if ms >= share_until:
                share_until = ms + rng.randint(*SHARE_LASTS)
                share = exp(rng.gauss(-(SHARE_SPREAD**2) / 2, SHARE_SPREAD))
                share *= rng.random() >= STARVED
            mbit = first + (last - first) * (ms / 1000 - begin) / (end - begin)
            whole, credit = divmod(credit + share * mbit * 1000 / SLOT_BITS, 1)
            slots += [ms + 1] * int(whole)
    return f"rate trace {saved('cellular', slots)}"


def starlink_delay(satellites=8):
    """Each satellite has its own distance. On top are a wait for a turn, and rare spikes."""
    rng, delays = Random("starlink delay"), []
    for _ in range(satellites):
        distance = rng.uniform(0, 3)
        for _ in range(round(HANDOVER_EVERY / STEP)):
            spike = rng.uniform(10, 60) if rng.random() < 0.004 else 0
            delays.append(distance + rng.uniform(0, 5) + spike)
    return extra_delay("starlink", delays)


def starlink_loss(satellites=8):
    rng = Random("starlink loss")
    beat, begin, length = (round(t / STEP) for t in (HANDOVER_EVERY, HANDOVER_AT, HANDOVER_LASTS))
    return _losses(
        "handovers",
        [0 <= n % beat - begin < length or rng.random() < BLIPS for n in range(satellites * beat)],
    )


def download(shortest, longest, period):
    """Another flow fills the queue from `shortest` to `longest`, until the queue overflows."""
    samples = round(period / STEP)
    queue = [shortest + (longest - shortest) * n / (samples - 1) for n in range(samples)]
    delays = saved("download", (f"{1e3 * each:.2f}" for each in queue))
    overflows = _losses("overflows", [False] * (samples - 1) + [True])
    return f"delay trace {delays} every {STEP}s {overflows}"


def dead(begin, end, period=120.0):
    """Nothing gets through between these two times."""
    return _losses("dead", [begin <= n * STEP < end for n in range(round(period / STEP))])


def extra_delay(name, milliseconds):
    """What a trace has above its own lowest delay."""
    lowest = min(milliseconds)
    file = saved(name, (f"{each - lowest:.2f}" for each in milliseconds))
    return f"delay trace {file} every {STEP}s"


def _losses(name, lost):
    return f"loss trace {saved(name, map(int, lost))} {STEP}s ones=lost"
