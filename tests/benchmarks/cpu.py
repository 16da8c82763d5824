"""The tunnel's CPU beside its peers': all programs of both ends together. Linux only.

The machine's speed drifts, so the contenders take turns, and a ratio is taken within each turn.
"""

from dataclasses import replace
from functools import partial
from statistics import mean
from tempfile import TemporaryDirectory

import contenders
import league_race
import namespace
from rig import Link, run_course
from timing import row, spread

SECONDS = 5

RELEASE = "e2b4f4c"

[SPEEDER] = league_race.SPEEDER_SETTINGS["far"]

LIGHT_SPEEDER = contenders.udpspeeder("8:7", 20, 75)
"""The same overhead in smaller blocks, which take less arithmetic and repair less."""

CLEAN_SPEEDER = contenders.udpspeeder("20:1", 8)
"""About midaslink's overhead on a clean link. The far link's repairs would be a handicap there."""

FAR = Link(warm_up=1.5)

CLEAN = Link(loss=0, longest_outage=0, warm_up=4)
"""The warm-up outlasts the protection that a new link gets."""


def drawn(link, seconds, seed):
    return replace(link, seconds=seconds, seed=seed).course()


def of_the_league(name, seconds, seed):
    return league_race.course(league_race.rows.named([name])[name].link, seconds, seed)


def take_turns(entrants, courses):
    """For each entrant, its scores. All meet the same link in a turn, and another goes first."""
    scores = {each: [] for each in entrants}
    for turn, course in enumerate(courses):
        first = turn % len(entrants)
        for each in entrants[first:] + entrants[:first]:
            scores[each].append(run_course(each, course))
    return scores


def summary(scores):
    cores = spread([each.cpu for each in scores], ".3f")
    memory = max(max(each.memory) for each in scores)
    missed = mean(each.miss_rate for each in scores)
    overhead = mean(each.overhead for each in scores)
    return f"{cores} cores, {memory / 1e6:.0f} MB; {missed:.2%} missed at {overhead:.0%}"


def compare(work, ours, theirs):
    ratios = [mine.cpu / other.cpu for mine, other in zip(ours, theirs, strict=True)]
    row(work, summary(ours), f"{theirs[0].name}: {summary(theirs)}", spread(ratios))


def on_one_path(*speeders):
    return {"udpspeeder": speeders, "srt": [contenders.srt()]}


LOADS = {
    "far-4": (partial(drawn, FAR), on_one_path(SPEEDER, LIGHT_SPEEDER)),
    "far-50": (partial(drawn, replace(FAR, rate=50e6)), on_one_path(SPEEDER, LIGHT_SPEEDER)),
    "far-video": (partial(of_the_league, "far-video"), on_one_path(SPEEDER)),
    "clean-video": (
        partial(drawn, replace(CLEAN, rate=20e6, video=True)),
        on_one_path(CLEAN_SPEEDER),
    ),
    "three-lte": (
        partial(of_the_league, "three-lte"),
        {"srtla": [contenders.srtla(*league_race.SRTLA_SETTINGS["three-lte"])]},
    ),
}
"""The course for some seconds and a seed, and each peer's settings."""

ALSO_WITH_A_KEY = "far-4", "far-50"


def prepare():
    """The peers get a network of their own. That starts the program over, so call this first."""
    namespace.enter()


def run(turns, seconds, loads=LOADS):
    for name in loads:
        course_of, peers = LOADS[name]
        others = [each for who in peers if league_race.can_run(who) for each in peers[who]]
        if contenders.built(RELEASE):
            others.insert(0, contenders.midaslink(release=RELEASE))
        with TemporaryDirectory() as folder:
            key = f"--key-file={contenders.keygen(f'{folder}/key')}"
            ours, keyed = contenders.midaslink(), contenders.midaslink(key, serving=[key])
            scores = take_turns(
                [ours, *others, *[keyed] * (name in ALSO_WITH_A_KEY)],
                (course_of(seconds or SECONDS, seed + 1) for seed in range(turns)),
            )
        for other in others:
            compare(f"tunnel CPU on `{name}`", scores[ours], scores[other])
        if keyed in scores:
            compare(f"tunnel CPU on `{name}` with a key", scores[keyed], scores[ours])
