"""How many sessions one core carries: a tunnel's server alone on its core, and several clients.

Each client is a process with 4 Mbit/s of its own. They share the other cores with the bench. Once
those are full, packets reach the server in bunches, which flatters it, so their load is shown too.
"""

import os
from dataclasses import replace
from random import Random
from statistics import mean

from contenders import MIDASLINK, milliseconds
from rig import HOST, Contender, Link, run_course
from timing import row, spread

SESSIONS, SECONDS = 6, 4

LINKS = {
    # This warm-up outlasts the protection that a new link gets.
    "a clean link": Link(loss=0, longest_outage=0, warm_up=4),
    "`far`": Link(warm_up=1.5),
}


def course_of(count, link):
    """Each stream has its own beat and its own keyframes, as separate cameras would."""
    rng, messages = Random(link.seed), []
    for stream in range(count):
        earlier = link.warm_up + rng.uniform(0, 2)
        times = replace(link, warm_up=earlier, seed=link.seed * count + stream).times()
        messages += [(time, stream) for time in times if time >= -link.warm_up]
    times, streams = map(list, zip(*sorted(messages), strict=True))
    return replace(link.course(), times=times, streams=streams)


def serve(count, link):
    *others, own = cores = sorted(os.sched_getaffinity(0))

    def commands(ports, course):
        server = f"tunnel server udp://{HOST}:{ports.server} --forward {HOST}:{ports.sink}"
        client = (
            f"tunnel client udp://{HOST}:{ports.relay} --deadline {milliseconds(link.budget)}ms"
        )
        return [
            ["taskset", "--cpu-list", str(own), *MIDASLINK, *server.split()],
            *([*MIDASLINK, *client.split(), f"--listen={HOST}:{port}"] for port in ports.crowd),
        ]

    os.sched_setaffinity(0, others or cores)
    try:
        crowd = Contender("crowd", commands, lambda ports: ports.crowd)
        return run_course(crowd, course_of(count, link))
    finally:
        os.sched_setaffinity(0, cores)


def describe(scores):
    cores = spread([each.cores[0] for each in scores], ".3f")
    memory = max(each.memory[0] for each in scores)
    missed = mean(each.miss_rate for each in scores)
    return f"{cores} cores, {memory / 1e6:.0f} MB; {missed:.2%} missed"


def run(turns, seconds):
    for name, link in LINKS.items():
        for shape, video in {"even traffic": False, "video": True}.items():
            shaped = replace(link, video=video, seconds=seconds or SECONDS)
            one = serve(1, shaped)
            many = [serve(SESSIONS, replace(shaped, seed=seed + 1)) for seed in range(turns)]
            filling = spread([SESSIONS / each.cores[0] for each in many], ".0f")
            rest = max(each.own_cores + sum(each.cores[1:]) for each in many)
            row(
                f"a server with {SESSIONS} sessions of 4 Mbit/s, {shape} on {name}",
                describe(many),
                f"one: {describe([one])}",
                f"{filling} would fill its core; the clients and the bench took {rest:.2f} cores",
            )
