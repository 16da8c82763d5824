"""Playout as the programs outside the tunnel see it, beside ordered delivery and bare UDP.

The two ends and the injector are processes of their own, on loopback. A message's delay runs from
just before its sendto() until its recv() has returned, less the link's lowest delay. It is missed
if that is over the deadline, or if it never comes. The spacing error is how much the time between
two messages that came out in a row differs from that between their sending. Linux only.
"""

import gc
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from itertools import pairwise, product, takewhile
from time import monotonic, sleep

import click
import contenders
import numpy as np
from rig import HOST, Link, bound, free_ports, running
from timing import heading, row

from midaslink.apps.trials import traffic

LINKS = {
    "clean": ("delay 20ms", 0.02),
    "jittery": ("delay 20ms 5ms loss 0.5%", 0.015),
    "far": ("delay 50ms outage 10ms 60ms every 300ms 1200ms", 0.05),
}
"""Each one's netem line for both directions, and its lowest delay."""

CONTENDERS = {
    "bare": contenders.PLAIN,
    "ordered": contenders.midaslink(),
    "playout": contenders.midaslink("--delivery=playout"),
    "server": contenders.midaslink(serving=["--delivery=playout"]),
    "burst": contenders.midaslink("--delivery=playout", "--burst=30ms"),
}

STARTUP = 2.0
TOLERANCE = 0.002
SILENCE = 1.0
"""Seconds after the last deadline for which the sink still listens."""


def departures(link, shape):
    video = shape == "video"
    endless = traffic.shaped(link.interval, traffic.DEFAULT_FPS if video else None, link.seed)
    return list(takewhile(lambda each: each[0] < link.seconds, endless))


def listen(sink, until):
    """When each message came, by its number."""
    came = {}
    while (left := until - monotonic()) > 0:
        sink.settimeout(left)
        try:
            data = sink.recv(2048)
        except TimeoutError:
            break
        came.setdefault(int.from_bytes(data[:8]), monotonic())
    return came


def play(source, entrance, link, shape):
    """When each message left."""
    left, filling, schedule = [], bytes(link.size - 8), departures(link, shape)
    zero = monotonic()
    for time, together in schedule:
        sleep(max(zero + time - monotonic(), 0))
        for _ in range(together):
            data = len(left).to_bytes(8) + filling
            left.append(monotonic())
            source.sendto(data, entrance)
    return left


def measure(contender, link, netem, shape):
    """How many messages were sent, and the delays of those that came, in the order of coming."""
    ports, netem = free_ports(1), f"{netem} limit 100000 seed {link.seed}"
    ends = contender.commands(ports, link.course()) if contender.commands else []
    injector = [sys.executable, "-m", "midaslink.apps", "netem", netem, f"--reverse={netem}"]
    injector.append(f"--listen={HOST}:{ports.relay}")
    injector.append(f"--forward={HOST}:{ports.server if ends else ports.sink}")
    with ExitStack() as stack:
        sink = stack.enter_context(bound(ports.sink))
        source = stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        for command in (injector, *ends):
            stack.enter_context(running(command))
        sleep(STARTUP + 10 * link.delay)
        gc.disable()  # its pauses would count against the contender
        stack.callback(gc.enable)
        until = monotonic() + link.seconds + link.delay + link.budget + SILENCE
        came = stack.enter_context(ThreadPoolExecutor(1)).submit(listen, sink, until)
        left = play(source, (HOST, *contender.entrances(ports)), link, shape)
        return len(left), [at - left[number] - link.delay for number, at in came.result().items()]


def figures(runs, deadline):
    sent = sum(count for count, _ in runs)
    delays = np.concatenate([each for _, each in runs])
    errors = np.array([abs(b - a) for _, each in runs for a, b in pairwise(each)])
    late, lost = np.sum(delays > deadline), sent - len(delays)
    return (
        f"{(late + lost) / sent:.2%} ({late} late, {lost} lost of {sent})",
        f"{np.median(delays) * 1e3:.1f}",
        " / ".join(f"{each * 1e3:.2f}" for each in np.percentile(errors, [50, 99, 100])),
        f"{np.mean(errors > TOLERANCE):.2%}",
    )


def several(name, choices, default):
    return click.option(name, type=click.Choice(list(choices)), multiple=True, default=default)


@click.command(help=__doc__)
@several("--link", LINKS, list(LINKS))
@several("--shape", ["even", "video"], ["even", "video"])
@several("--contender", CONTENDERS, ["bare", "ordered", "playout"])
@click.option("--deadline", multiple=True, default=[100], help="Milliseconds.")
@click.option("--seed", multiple=True, default=[1], help="The runs of all seeds are pooled.")
@click.option("--seconds", default=10.0, help="Of each run.")
def main(link, shape, contender, deadline, seed, seconds):
    spacing = "spacing error p50 / p99 / max, ms", "over 2 ms"
    heading("link", "deadline", "traffic", "delivery", "missed", "median delay, ms", *spacing)
    for place, milliseconds, form, name in product(link, deadline, shape, contender):
        (netem, lowest), budget = LINKS[place], milliseconds / 1e3
        links = [Link(delay=lowest, budget=budget, seconds=seconds, seed=each) for each in seed]
        runs = [measure(CONTENDERS[name], each, netem, form) for each in links]
        row(place, f"{milliseconds} ms", form, name, *figures(runs, budget))


if __name__ == "__main__":
    main()
