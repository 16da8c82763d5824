"""The test bench: source -> contender -> injector -> contender -> sink, on loopback.

The source, the injector and the sink run in this process, so delays are read off one clock.
"""

import asyncio
import gc
import os
import socket
import subprocess
from collections.abc import Callable
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from statistics import median
from time import monotonic

from midaslink.transport.aio import sockets
from midaslink.transport.aio.port import Port
from midaslink.transport.inputs.address import IPV4_HEADERS, Path
from midaslink.transport.netem.grammar import parse_netem
from midaslink.transport.netem.impairment import Impairment, Picker
from midaslink.transport.netem.relay import open_relay

HOST = "127.0.0.1"
STARTUP = 2.0


@dataclass(frozen=True)
class Link:
    """Outages strike both directions at once; random loss is drawn for each."""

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


@dataclass(frozen=True)
class Ports:
    entrance: int
    relay: int
    server: int
    sink: int


@dataclass(frozen=True)
class Contender:
    """`commands` gives the receiving end's command line, then the sending end's."""

    name: str
    commands: Callable[[Ports, Link], list[list[str]]] | None


@dataclass(frozen=True)
class Score:
    name: str
    sent: int
    missed: int
    overhead: float
    added_delay: float
    """The median, above the link's own."""
    cpu: float | None = None
    """Cores that both ends used together."""
    memory: int | None = None
    """The larger end's resident bytes."""

    @property
    def miss_rate(self):
        return self.missed / self.sent


def free_ports():
    """Even ones, as RIST wants."""
    with ExitStack() as stack:
        ports = []
        while len(ports) < 4:
            sock = stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
            sock.bind((HOST, 0))
            ports += [port for port in [sock.getsockname()[1]] if port % 2 == 0]
        return Ports(*ports)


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


def wire_bytes(*directions):
    return sum(each.tally.bytes + IPV4_HEADERS * each.tally.packets for each in directions)


async def measure(contender, link):
    ports, filling = free_ports(), os.urandom(link.size - 8)
    skipped = int(link.warm_up / link.interval)
    total = skipped + int(link.seconds / link.interval)
    sent_at, delays = [], {}

    def sink(datagrams, _):
        now = monotonic()
        for data in datagrams:
            number = int.from_bytes(data[:8])
            assert data[8:] == filling, f"{contender.name} delivered wrong bytes"
            delays.setdefault(number, now - sent_at[number] - link.delay)

    # Clean while the contenders connect, so that all meet the same outages afterwards.
    there, back = (Impairment(parse_netem(link.netem(clean=True))) for _ in range(2))
    commands = contender.commands(ports, link) if contender.commands else []
    entrance, exit_ = (ports.entrance, ports.server) if commands else (ports.relay, ports.sink)
    with ExitStack() as stack:
        stack.enter_context(closing(Port(sockets.listening_on((HOST, ports.sink)), sink)))
        relay = await open_relay(f"{HOST}:{ports.relay}", f"{HOST}:{exit_}", there, back)
        stack.enter_context(closing(relay))
        processes = [stack.enter_context(running(command)) for command in commands]
        to_entrance = Path((HOST, entrance))
        source = stack.enter_context(
            closing(Port(sockets.facing(to_entrance.remote), lambda *_: None))
        )
        await asyncio.sleep(STARTUP + 10 * link.delay)

        gc.collect()
        gc.disable()  # its pauses would count against the contender
        stack.callback(gc.enable)
        start = monotonic()
        for direction in (there, back):
            direction.change(parse_netem(link.netem()))
            direction.start(start)
        back.loses = Picker(replace(back.netem, seed=link.seed + 10**6).losses())
        while len(sent_at) < total:
            await asyncio.sleep(max(start + len(sent_at) * link.interval - monotonic(), 0.001))
            datagrams = []
            for number in range(
                len(sent_at), min(int((monotonic() - start) / link.interval) + 1, total)
            ):
                if number == skipped:
                    before = wire_bytes(there, back), sum(map(cpu_seconds, processes))
                sent_at.append(monotonic())
                datagrams.append(number.to_bytes(8) + filling)
            source.send(datagrams, to_entrance)
        await asyncio.sleep(link.budget + link.delay + 0.1)
        spent = wire_bytes(there, back) - before[0]
        cpu = (sum(map(cpu_seconds, processes)) - before[1]) / link.seconds
        memory = max(map(resident_bytes, processes), default=None)

    counted = [delay for number, delay in delays.items() if number >= skipped]
    sent = total - skipped
    return Score(
        contender.name,
        sent,
        sent - sum(delay <= link.budget for delay in counted),
        spent / (sent * link.size) - 1,
        median(counted or [float("nan")]),
        cpu if processes else None,
        memory,
    )
