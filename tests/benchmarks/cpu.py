"""The tunnel's CPU beside its peers': all programs of both ends together. Linux only.

The machine's speed drifts, so the contenders take turns, and each figure is the mean of its turns.
"""

import sys
from dataclasses import replace
from pathlib import Path
from statistics import mean
from tempfile import TemporaryDirectory

import contenders
import league_race
import namespace
import uvloop
from rig import Link, run_course
from timing import row

from midaslink.transport.inputs.keys import new_key_text, write_secret

sys.path.append(str(Path(__file__).parent.parent))
from league import rows

TURNS, SECONDS = 3, 10

[SPEEDER] = league_race.SPEEDER_SETTINGS["far"]

LIGHT_SPEEDER = contenders.udpspeeder("8:7", 20, 75)
"""The same overhead in smaller blocks, which take less arithmetic and repair less."""


def take_turns(entrants, course_of):
    """For each entrant, its scores. All meet the same link in each turn."""
    turns = [
        [uvloop.run(run_course(each, course_of(seed))) for each in entrants]
        for seed in range(1, TURNS + 1)
    ]
    return list(zip(*turns, strict=True))


def cores(scores):
    return mean(each.cpu for each in scores)


def summary(scores):
    missed = mean(each.miss_rate for each in scores)
    overhead = mean(each.overhead for each in scores)
    return f"{cores(scores):.3f} cores; {missed:.2%} missed at {overhead:.0%}"


def compare(work, ours, name, theirs):
    ratios = [mine.cpu / other.cpu for mine, other in zip(ours, theirs, strict=True)]
    ratio = f"{cores(ours) / cores(theirs):.2f} times ({min(ratios):.2f} to {max(ratios):.2f})"
    row(work, summary(ours), f"{name}: {summary(theirs)}", ratio)


def on_the_far_link(rate, key_file):
    peers = {"SRT": contenders.srt()} if contenders.installed("srt-live-transmit") else {}
    if contenders.installed("speederv2"):
        peers = {"UDPspeeder 24:21": SPEEDER, "UDPspeeder 8:7": LIGHT_SPEEDER} | peers
    keyed = contenders.midaslink(key := f"--key-file={key_file}", serving=[key])
    ours, with_a_key, *theirs = take_turns(
        [contenders.midaslink(), keyed, *peers.values()],
        lambda seed: Link(rate=rate, seconds=SECONDS, seed=seed).course(),
    )
    work = f"tunnel CPU at {rate / 1e6:.0f} Mbit/s"
    for name, scores in zip(peers, theirs, strict=True):
        compare(work, ours, name, scores)
    compare(f"{work} with a key", with_a_key, "without", ours)


def on_three_lte():
    link = rows.named(["three-lte"])["three-lte"].link
    ours, theirs = take_turns(
        [contenders.midaslink(), contenders.srtla(*league_race.SRTLA_SETTINGS["three-lte"])],
        lambda seed: league_race.course(link, SECONDS, seed),
    )
    compare("tunnel CPU on `three-lte`", ours, "SRTLA with its SRT ends", theirs)


def ten_times_the_rate():
    link = Link(seconds=SECONDS)
    slow, fast = (
        uvloop.run(run_course(contenders.midaslink(), replace(link, rate=rate).course()))
        for rate in (5e6, 50e6)
    )
    row(
        "ten times the bit rate: CPU, and the larger end's memory",
        f"{fast.cpu:.3f} cores, {fast.memory / 1e6:.0f} MB",
        f"5 Mbit/s: {slow.cpu:.3f} cores, {slow.memory / 1e6:.0f} MB",
        f"{fast.cpu / slow.cpu:.1f} and {fast.memory / slow.memory:.1f} times",
    )


def prepare():
    """SRTLA needs a network of its own. That starts the program over, so call this first."""
    league_race.can_run("srtla")


def run():
    with TemporaryDirectory() as folder:
        key_file = Path(folder, "key")
        write_secret(key_file, new_key_text())
        for rate in (4e6, 50e6):
            on_the_far_link(rate, key_file)
    if namespace.is_private():
        on_three_lte()
    ten_times_the_rate()
