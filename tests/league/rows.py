"""The league's links, each with the most that a deadline alone may miss and spend on it.

The targets are for runs of a minute. `lte`, `lte-far` and `starlink` are made up, to be about as
hard as the recordings, which join as further rows where their folder is present.
"""

import shlex
from dataclasses import dataclass, replace
from functools import cache

import click

from . import made_up
from .link import Link, Traffic
from support.traces import FOLDER

SECONDS = 60.0

RADIO = "outage 10ms 70ms every 300ms 1200ms loss 0.2%"
MODEM = "limit 500000b"
STALLING = "rate steps 250ms 0 4750ms 20mbit limit 1000000b"
SWINGING = "rate steps 5s 5mbit 10s 1mbit 10s 200kbit 35s 5mbit limit 280000b"

ONE_LONG_FADE = {0: 8, 7: 7, 11: 2.2, 14: 9, 30: 11, 36: 7, 39: 0.8, 43: 0.8, 46: 3, 56: 4, 60: 8}
SHORT_FADES = {0: 10, 7: 4, 11: 1, 15: 0.8, 17: 6, 35: 6, 41: 1.4, 44: 5, 52: 4, 56: 0.9, 60: 6}
"""Contours of a cellular link's capacity: Mbit/s by the second."""


@dataclass(frozen=True)
class Row:
    link: Link
    most_missed: float
    most_overhead: float

    def is_met(self, missed_share, overhead):
        return missed_share <= self.most_missed and overhead <= self.most_overhead

    @property
    def target(self):
        return f"{100 * self.most_missed:g}% at {self.most_overhead:.0%}"


def _video(mbit):
    return Traffic(mbit * 1e6, video=True)


def _made_up():
    lte, lte_far = (f"{made_up.cellular(each)} {MODEM}" for each in (ONE_LONG_FADE, SHORT_FADES))
    starlink = made_up.starlink_loss(), made_up.starlink_delay()
    return {
        "clean": Row(Link(0.05, 0.1), 0.0002, 0.10),
        "far": Row(Link(0.05, 0.1, both=RADIO), 0.001, 0.90),
        "near": Row(Link(0.01, 0.1, both=RADIO), 0.0005, 0.12),
        "far-video": Row(Link(0.05, 0.1, _video(3), RADIO, f"rate 20mbit {MODEM}"), 0.002, 1.15),
        "random": Row(Link(0.05, 0.1, both="loss 5%"), 0.0005, 0.33),
        "voice": Row(Link(0.05, 0.1, Traffic(64e3, 160), RADIO), 0.001, 1.45),
        "game": Row(Link(0.04, 0.04, Traffic(102.4e3, 200), "loss 15%"), 0.006, 1.50),
        "stalls": Row(Link(0.012, 0.3, out=STALLING), 0.0002, 0.05),
        "swing": Row(Link(0.03, 0.2, Traffic(3e6), out=SWINGING), 0.32, 0.05),
        "download": Row(Link(0.015, 0.2, out=made_up.download(0.03, 0.08, 3)), 0.002, 0.10),
        "small-mtu": Row(Link(0.03, 0.1, out="mtu 1280"), 0.0002, 0.20),
        "lte": Row(Link(0.025, 0.3, _video(2), "loss 0.1%", lte), 0.10, 0.10),
        "lte-far": Row(Link(0.06, 0.2, _video(1.5), "loss 0.1%", lte_far), 0.12, 0.15),
        "starlink": Row(Link(0.065, 0.12, _video(4), *starlink), 0.036, 0.15),
    }


def _recorded(twins):
    """Each is its made-up twin, with a recording for the way out and a real encoder's frames."""

    def numbers(name):
        return tuple(map(int, (FOLDER / name).read_text().split()))

    def capacity(name):
        return {"out": f"rate trace {shlex.quote(str(FOLDER / name))} {MODEM}"}

    def starlink(name):
        delay = made_up.extra_delay("starlink-recorded", numbers(name))
        return {"both": "", "out": f"{delay} {made_up.starlink_loss()}"}

    frames = "x264_frame_sizes.txt"
    for name, file, changes in (
        ("lte", "capacity/Verizon-LTE-short.up", capacity),
        ("lte-far", "capacity/Verizon-LTE-short.down", capacity),
        ("starlink", "starlink_delay.txt", starlink),
    ):
        if (FOLDER / file).exists() and (FOLDER / frames).exists():
            twin = twins[name]
            traffic = replace(twin.link.traffic, frame_sizes=numbers(frames))
            link = replace(twin.link, traffic=traffic, **changes(file))
            yield f"{name}-recorded", replace(twin, link=link)


@cache
def all_rows():
    rows = _made_up()
    return rows | dict(_recorded(rows))


def named(names):
    """The rows that a command line names."""
    rows = all_rows()
    if unknown := [name for name in names if name not in rows]:
        raise click.UsageError(f"there is no row {unknown[0]!r}; use {', '.join(rows)}")
    return {name: rows[name] for name in names}
