"""The transport under load: top rates, scaling and stalls. Linux only."""

import asyncio
import gc
import sys
import tracemalloc
from dataclasses import replace
from pathlib import Path
from time import perf_counter, process_time

import bare
import contenders
import uvloop
from rig import Contender, Link, measure
from timing import row

from midaslink.transport import connect, serve
from midaslink.transport.netem.grammar import parse_netem
from midaslink.transport.netem.rehearsal import rehearse
from midaslink.transport.session.stream import Stream
from midaslink.transport.session.terms.terms import Terms

FAST = Link(rate=50e6, seconds=8)


def top_rate():
    """The highest of rates 25% apart at which nothing is missed on a clean link."""

    def relays(ports, link):
        script = [sys.executable, str(Path(bare.__file__)), "relay"]
        pairs = (ports.server, ports.sink), (ports.entrance, ports.relay)
        return [[*script, *map(str, pair)] for pair in pairs]

    def highest(contender, rate):
        link, best = Link(loss=0, longest_outage=0, seconds=3), 0
        while rate < 2e9 and not uvloop.run(measure(contender, replace(link, rate=rate))).missed:
            best, rate = rate, rate * 1.25
        return best

    ours, theirs = highest(contenders.midaslink(), 40e6), highest(Contender("relay", relays), 100e6)
    work = "tunnel on a clean link, top rate with no misses"
    row(
        work,
        f"{ours / 1e6:.0f} Mbit/s",
        f"bare uvloop relays: {theirs / 1e6:.0f} Mbit/s",
        f"{ours / (theirs or 1):.0%}",
    )


def quic_rate(count=30_000, data=bytes(1100)):
    async def ours():
        received = 0

        async def handler(session):
            nonlocal received
            async for _ in session:
                received += 1

        async with (
            await serve(handler, "quic://127.0.0.1:0") as server,
            connect(server.url, pin=server.pin, burst=0) as session,
        ):
            return await bare.pump(lambda: session.send_nowait(data), lambda: received, count)

    rates = [(asyncio.run(ours()), asyncio.run(bare.aioquic_rate(data, count))) for _ in range(2)]
    mine, theirs = map(max, zip(*rates, strict=True))
    row(
        "QUIC packets a second, both ends on one core",
        f"{mine:,.0f}",
        f"bare aioquic: {theirs:,.0f}",
        f"{mine / theirs:.0%}",
    )


def sessions():
    async def handler(session):
        async for _ in session:
            pass

    async def client(url, delay):
        await asyncio.sleep(delay)
        async with connect(url, burst=0.03) as session:
            for _ in range(75):
                await session.send(bytes(600))
                await asyncio.sleep(0.04)

    async def cost(count):
        async with await serve(handler, "udp://127.0.0.1:0") as server:
            start = process_time()
            await asyncio.gather(*(client(server.url, n / count / 25) for n in range(count)))
            return process_time() - start

    def peak(count):
        tracemalloc.start()
        uvloop.run(cost(count))
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    few, many = (uvloop.run(cost(count)) for count in (5, 50))
    row(
        "ten times the sessions, CPU",
        f"{many:.2f} s",
        f"5 sessions: {few:.2f} s",
        f"{many / few:.1f} times",
    )
    few, many = peak(5), peak(50)
    row(
        "ten times the sessions, heap of both ends",
        f"{many / 1e6:.1f} MB",
        f"5 sessions: {few / 1e6:.1f} MB",
        f"{many / few:.1f} times",
    )


def longest_stall():
    """The most time that a receiver spends on one millisecond's packets, at 50 Mbit/s."""
    spent, receive = {}, Stream.receive

    def timed(stream, path, inlet, run, stamp, now):
        start = perf_counter()
        receive(stream, path, inlet, run, stamp, now)
        spent[int(now * 1e3)] = spent.get(int(now * 1e3), 0) + perf_counter() - start

    terms, link = (
        Terms.choose(deadline=0.1, burst=0.07),
        parse_netem("outage 70ms every 100ms 200ms seed 1"),
    )
    runs = []
    Stream.receive = timed
    try:
        for _ in range(3):
            gc.collect()
            assert not rehearse(terms, link, FAST.size, FAST.interval, 10_000).missed
            runs.append(spent.copy())
            spent.clear()
    finally:
        Stream.receive = receive
    longest = max(min(run[tick] for run in runs) for tick in runs[0])  # the least of three tries
    row(
        "longest stall while repairing 70 ms outages at 50 Mbit/s",
        f"{longest * 1e3:.1f} ms",
        "",
        "",
    )


def run():
    top_rate()
    quic_rate()
    sessions()
    longest_stall()
