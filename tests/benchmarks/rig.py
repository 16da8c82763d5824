"""The test bench: source -> contender -> injector -> contender -> sink, on loopback.

The source, each path's injector and the sink run in this process, so delays are read off one clock.
"""

import asyncio
import gc
import os
import socket
import subprocess
from bisect import bisect_left, bisect_right
from collections.abc import Callable
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from operator import sub
from statistics import median
from time import monotonic

from switchboard import Switchboard

from midaslink.transport.aio import sockets
from midaslink.transport.aio.port import Port
from midaslink.transport.inputs.address import IPV4_HEADERS, Path
from midaslink.transport.netem.grammar import parse_netem
from midaslink.transport.netem.impairment import Impairment, Picker
from midaslink.transport.netem.relay import open_relay
from midaslink.transport.netem.settings import Netem

HOST = "127.0.0.1"
STARTUP = 2.0


@dataclass(frozen=True)
class Course:
    """All that the bench needs for one run."""

    size: int
    delay: float
    """The lowest of any path, one way."""
    budget: float
    times: list[float]
    """When each message leaves. Those before zero are a warm-up, and do not count."""
    seconds: float
    clean: list[tuple[Netem, Netem]]
    """Each path's way out and way back until zero, so all contenders meet the same afterwards."""
    impair: Callable[[list[tuple[Impairment, Impairment]], float], None]
    """Given each path's way out and way back, and the time, at zero."""


@dataclass(frozen=True)
class Link:
    """The drawn link. Outages strike both directions at once; random loss is drawn for each."""

    rate: float = 4e6
    size: int = 1316
    delay: float = 0.05
    budget: float = 0.1
    longest_outage: float = 0.07
    loss: float = 0.002
    seconds: float = 30
    warm_up: float = 0
    seed: int = 1

    @property
    def interval(self):
        return self.size * 8 / self.rate

    def netem(self, clean=False):
        line = f"delay {self.delay * 1e3}ms limit 100000 seed {self.seed}"
        if self.loss and not clean:
            line += f" loss {self.loss * 100}%"
        if self.longest_outage and not clean:
            scale = self.longest_outage / 0.07
            times = [f"{time * scale:.3f}ms" for time in (10, 70, 300, 1200)]
            line += " outage {} {} every {} {}".format(*times)
        return line

    def course(self):
        numbers = range(-int(self.warm_up / self.interval), int(self.seconds / self.interval))
        times = [number * self.interval for number in numbers]
        clean = [(parse_netem(self.netem(clean=True)),) * 2]
        return Course(self.size, self.delay, self.budget, times, self.seconds, clean, self._impair)

    def _impair(self, ways, now):
        [(there, back)] = ways
        for direction in (there, back):
            direction.change(parse_netem(self.netem()))
            direction.start(now)
        back.loses = Picker(replace(back.netem, seed=self.seed + 10**6).losses())


@dataclass(frozen=True)
class Ports:
    entrance: int
    server: int
    sink: int
    switchboard: int
    """It leads to every relay, for a contender that picks a path by its source address."""
    inner: list[int]
    """One at each end, for a contender that is two programs there."""
    relays: list[int]
    """One for each path."""

    @property
    def relay(self):
        return self.relays[0]


@dataclass(frozen=True)
class Contender:
    name: str
    commands: Callable[[Ports, Course], list[list[str]]] | None
    """The command lines, from the receiving end to the sending end. Bare UDP has none."""
    entrances: Callable[[Ports], list[int]] = lambda ports: [ports.entrance]
    """The source sends each datagram to all of these."""
    startup: float = STARTUP
    """Seconds that it needs to connect."""


@dataclass(frozen=True)
class Score:
    name: str
    sent: int
    missed: int
    overhead: float
    """Wire bytes in both directions over the payload, less one."""
    added_delay: float
    """The median, above the link's own."""
    cpu: float | None = None
    """Cores that both ends used together."""
    memory: int | None = None
    """The larger end's resident bytes."""
    bytes_out: int | None = None
    """Wire bytes on the ways out alone."""

    @property
    def miss_rate(self):
        return self.missed / self.sent


def free_ports(paths):
    """Even ones, as RIST wants."""
    with ExitStack() as stack:
        ports = []
        while len(ports) < 6 + paths:
            sock = stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
            sock.bind((HOST, 0))
            ports += [port for port in [sock.getsockname()[1]] if port % 2 == 0]
        return Ports(*ports[:4], inner=ports[4:6], relays=ports[6:])


@contextmanager
def running(command):
    quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    with subprocess.Popen(command, **quiet) as process:
        try:
            yield process
            if process.poll() is not None:
                raise RuntimeError(f"{' '.join(command)} ended with status {process.returncode}")
        finally:
            process.kill()


def cpu_seconds(process):
    with open(f"/proc/{process.pid}/stat") as stat:
        return sum(map(int, stat.read().rpartition(")")[2].split()[11:13])) / os.sysconf(
            "SC_CLK_TCK"
        )


def resident_bytes(process):
    with open(f"/proc/{process.pid}/status") as status:
        return next(int(line.split()[1]) << 10 for line in status if line.startswith("VmHWM"))


def wire_bytes(directions):
    return sum(each.tally.bytes + IPV4_HEADERS * each.tally.packets for each in directions)


async def measure(contender, link):
    return await run_course(contender, link.course())


async def run_course(contender, course):
    ports = free_ports(len(course.clean))
    filling, times = os.urandom(course.size - 8), course.times
    skipped = bisect_left(times, 0)
    sent_at, delays = [], {}

    def sink(datagrams, _):
        now = monotonic()
        for data in datagrams:
            number = int.from_bytes(data[:8])
            assert data[8:] == filling, f"{contender.name} delivered wrong bytes"
            delays.setdefault(number, now - sent_at[number] - course.delay)

    async def send_until(stop, zero):
        while (first := len(sent_at)) < stop:
            await asyncio.sleep(max(zero + times[first] - monotonic(), 0.001))
            due = range(first, bisect_right(times, monotonic() - zero, first, stop))
            datagrams = [number.to_bytes(8) + filling for number in due]
            sent_at.extend([monotonic()] * len(due))
            for entrance in entrances:
                source.send(datagrams, entrance)

    def spent():
        out, back = map(wire_bytes, zip(*ways, strict=True))
        return out, back, sum(map(cpu_seconds, processes))

    ways = [(Impairment(there), Impairment(back)) for there, back in course.clean]
    commands = contender.commands(ports, course) if contender.commands else []
    entrances = [Path((HOST, port)) for port in contender.entrances(ports)]
    exit_ = ports.server if commands else ports.sink
    with ExitStack() as stack:
        stack.enter_context(closing(Port(sockets.listening_on((HOST, ports.sink)), sink)))
        for port, (there, back) in zip(ports.relays, ways, strict=True):
            relay = await open_relay(f"{HOST}:{port}", f"{HOST}:{exit_}", there, back)
            stack.enter_context(closing(relay))
        stack.enter_context(closing(Switchboard(HOST, ports.switchboard, ports.relays)))
        processes = [stack.enter_context(running(command)) for command in commands]
        source = Port(sockets.facing(entrances[0].remote), lambda *_: None)
        stack.enter_context(closing(source))
        await asyncio.sleep(contender.startup + 10 * course.delay)

        gc.collect()
        gc.disable()  # its pauses would count against the contender
        stack.callback(gc.enable)
        zero = monotonic() - min(times[0], 0)
        await send_until(skipped, zero)
        await asyncio.sleep(max(zero - monotonic(), 0))
        course.impair(ways, min(zero, monotonic()))
        before = spent()
        await send_until(len(times), zero)
        await asyncio.sleep(course.budget + course.delay + 0.1)
        bytes_out, bytes_back, cpu = map(sub, spent(), before)
        memory = max(map(resident_bytes, processes), default=None)

    counted = [delay for number, delay in delays.items() if number >= skipped]
    sent = len(times) - skipped
    return Score(
        contender.name,
        sent,
        sent - sum(delay <= course.budget for delay in counted),
        (bytes_out + bytes_back) / (sent * course.size) - 1,
        median(counted or [float("nan")]),
        cpu / course.seconds if processes else None,
        memory,
        bytes_out,
    )
