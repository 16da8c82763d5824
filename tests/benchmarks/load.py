"""The transport under load: top rates, scaling and stalls. Linux only."""

import asyncio
import sys
import tracemalloc
from bisect import bisect_left
from dataclasses import replace
from selectors import DefaultSelector
from tempfile import TemporaryDirectory
from time import process_time, thread_time

import bare
import contenders
import uvloop
from contenders import MIDASLINK
from rig import HOST, PATIENCE, Contender, Link, free_ports, run_course, running
from timing import row, spread

from midaslink.transport import connect, serve

SECONDS = 2

RATES = [30e6 * 1.25**step for step in range(15)]
"""Halving finds the top one in four runs."""


def compare(work, peer, pairs):
    mine, theirs = zip(*pairs, strict=True)
    ratios = [ours / other for ours, other in pairs if other]
    ratio = spread(ratios, ".0%") if ratios else ""
    row(work, spread(mine, ",.0f"), f"{peer}: {spread(theirs, ',.0f')}", ratio)


def bare_relays(ports, course):
    pairs = (ports.server, ports.sink), (ports.entrance, ports.relay)
    return [[sys.executable, bare.__file__, "relay", *map(str, pair)] for pair in pairs]


def top_rate(contender, link):
    """The highest of the `RATES` in Mbit/s at which the source keeps up and nothing is missed.

    The ends talk directly, since an injector would be the first to run out of CPU.
    """

    def fails(rate):
        course = replace(replace(link, rate=rate).course(), clean=[], impair=lambda *_: None)
        score = run_course(contender, course)
        return score.missed > 0 or score.lag > link.budget

    return [0, *RATES][bisect_left(RATES, True, key=fails)] / 1e6


def top_rates(turns, seconds):
    entrants = contenders.midaslink(), Contender("bare relays", bare_relays)
    for shape, video in {"even traffic": False, "video": True}.items():
        link = Link(delay=0, seconds=seconds, warm_up=0.5, video=video)
        rates = [
            [top_rate(each, replace(link, seed=seed)) for each in entrants]
            for seed in range(1, turns + 1)
        ]
        compare(f"the tunnel's top Mbit/s with no misses, {shape}", "bare uvloop relays", rates)


def quic_rate(turns, count=15_000, data=bytes(1100)):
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

    with TemporaryDirectory() as folder:
        pem = contenders.keygen(f"{folder}/pem", "--certificate")
        rates = [
            (asyncio.run(ours()), asyncio.run(bare.aioquic_rate(data, count, pem)))
            for _ in range(turns)
        ]
    compare("QUIC packets a second, both ends on one core", "bare aioquic", rates)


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


class Stopwatch(DefaultSelector):
    """Keeps the most CPU time that an event loop has spent between two waits."""

    longest = woke_at = 0

    def select(self, timeout=None):
        self.longest = max(self.longest, thread_time() - self.woke_at)
        ready = super().select(timeout)
        self.woke_at = thread_time()
        return ready


def longest_stall(seconds):
    """That of a receiver's event loop, alone in this process, at 50 Mbit/s."""
    stopwatch, link = Stopwatch(), Link(rate=50e6)
    ports = free_ports(1)
    relay = f"netem --listen {HOST}:{ports.relay} --forward {HOST}:{ports.server}"
    outages = "outage 70ms every 100ms 200ms seed 1"
    sender = f"send udp://{HOST}:{ports.relay} --deadline 100ms --burst 70ms --size {link.size}"

    async def receive():
        stall = asyncio.Future()

        async def handler(session):
            async for message in session:
                if message.sequence * link.interval < 0.1:  # the handshake is no repair
                    stopwatch.longest = 0
                elif message.sequence * link.interval > seconds:
                    stall.set_result(stopwatch.longest)
                    return

        async with await serve(handler, f"udp://{HOST}:{ports.server}"):
            return await asyncio.wait_for(stall, seconds + PATIENCE)

    with (
        running([*MIDASLINK, *relay.split(), outages]),
        running([*MIDASLINK, *sender.split(), f"--interval={link.interval * 1e3:.3f}ms"]),
        asyncio.Runner(loop_factory=lambda: asyncio.SelectorEventLoop(stopwatch)) as runner,
    ):
        return runner.run(receive())


def run(turns, seconds):
    seconds = seconds or SECONDS
    top_rates(turns, seconds)
    quic_rate(turns)
    sessions()
    stalls = spread([longest_stall(seconds) * 1e3 for _ in range(turns)], ".1f")
    row("longest stall in ms while repairing 70 ms outages at 50 Mbit/s", stalls, "", "")
