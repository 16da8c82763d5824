"""How many sessions one core carries: a tunnel's server alone on its core, and many clients.

Each client is a process with a steady 4 Mbit/s of its own. They share the other cores with this
script, which is the sources, the injector and the sink.
"""

import asyncio
import os
import sys
from contextlib import ExitStack, closing
from time import monotonic
from typing import NamedTuple

import uvloop
from rig import HOST, Link, cpu_seconds, free_ports, resident_bytes, running
from timing import row

from midaslink.transport.aio import sockets
from midaslink.transport.aio.port import Port
from midaslink.transport.inputs.address import Path
from midaslink.transport.netem.grammar import parse_netem
from midaslink.transport.netem.impairment import Impairment
from midaslink.transport.netem.relay import open_relay

WARM_UP, SECONDS = 4, 10
"""The warm-up outlasts the protection that a new link gets."""

STARTUP = 0.6
"""Seconds for each process."""

TUNNEL = [sys.executable, "-m", "midaslink.apps", "tunnel"]


class Crowd(NamedTuple):
    cores: float
    memory: int
    missed: float


async def serve_many(count, link):
    ports, (*others, own) = free_ports(count), sorted(os.sched_getaffinity(0))
    start, on_time = float("inf"), 0

    def sink(datagrams, _):
        nonlocal on_time
        for data in datagrams:
            sent_at = int.from_bytes(data[:8]) / 1e6
            on_time += sent_at >= start and monotonic() - sent_at <= link.delay + link.budget

    async def source(place, port):
        """Each keeps its own beat, as separate cameras would."""
        sent, due = 0, start - WARM_UP + place / count * link.interval
        while due < start + SECONDS:
            await asyncio.sleep(max(due - monotonic(), 0.001))
            while due <= (now := monotonic()):
                data = int(now * 1e6).to_bytes(8).ljust(link.size)
                out.send([data], Path((HOST, port)))
                sent, due = sent + (now >= start), due + link.interval
        return sent

    with ExitStack() as stack:
        stack.callback(os.sched_setaffinity, 0, {*others, own})
        os.sched_setaffinity(0, {own})
        command = f"server udp://{HOST}:{ports.server} --forward {HOST}:{ports.sink}"
        server = stack.enter_context(running([*TUNNEL, *command.split()]))
        os.sched_setaffinity(0, others or {own})
        stack.enter_context(closing(Port(sockets.listening_on((HOST, ports.sink)), sink)))
        out = stack.enter_context(closing(Port(sockets.facing((HOST, 0)), lambda *_: None)))
        ways = [Impairment(parse_netem(link.netem())) for _ in range(2)]
        relay = await open_relay(f"{HOST}:{ports.entrance}", f"{HOST}:{ports.server}", *ways)
        stack.enter_context(closing(relay))
        for port in ports.relays:
            command = (
                f"client udp://{HOST}:{ports.entrance} --listen {HOST}:{port} --deadline 100ms"
            )
            stack.enter_context(running([*TUNNEL, *command.split()]))
            await asyncio.sleep(STARTUP)
        start = monotonic() + 2 + WARM_UP
        sources = asyncio.gather(*map(source, range(count), ports.relays))
        await asyncio.sleep(start - monotonic())
        before = cpu_seconds(server)
        sent = sum(await sources)
        used = (cpu_seconds(server) - before) / SECONDS
        await asyncio.sleep(link.delay + link.budget)
        return Crowd(used, resident_bytes(server), 1 - on_time / sent)


def describe(crowd):
    return f"{crowd.cores:.3f} cores, {crowd.memory / 1e6:.0f} MB; {crowd.missed:.2%} missed"


def run():
    for name, link in {"a clean link": Link(loss=0, longest_outage=0), "`far`": Link()}.items():
        one, ten = (uvloop.run(serve_many(count, link)) for count in (1, 10))
        ratio = f"{ten.cores / one.cores:.1f} and {ten.memory / one.memory:.1f} times"
        row(
            f"a server with ten sessions of 4 Mbit/s on {name}",
            describe(ten),
            f"one: {describe(one)}",
            f"{ratio}; {10 / ten.cores:.0f} would fill its core",
        )
