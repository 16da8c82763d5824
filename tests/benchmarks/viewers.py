"""One `tunnel server --listen` feeds video to many viewers, each on a lossy link of its own.

The server is a real process. So is every viewer, unless --distant makes them as if on machines of
their own. The source, the injectors and the players are in this one, so delays are read off one
clock. A datagram is missed unless it reaches the player within the link's delay and the deadline.
A viewer has the same seed in every run.
"""

import argparse
import asyncio
import gc
import os
import signal
import sys
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import takewhile
from math import sqrt
from operator import sub
from pathlib import Path as File
from statistics import mean, stdev
from tempfile import TemporaryDirectory
from time import monotonic, process_time
from typing import NamedTuple

from distant import DistantViewer
from rig import HOST, cpu_seconds

from midaslink.apps.commands.keygen import write_secret
from midaslink.apps.trials.traffic import video
from midaslink.transport.aio.sockets import opening
from midaslink.transport.aio.sockets.port import Port
from midaslink.transport.endpoint.address import Peer, parse_address
from midaslink.transport.endpoint.keys import load_key, new_key_text
from midaslink.transport.netem.grammar import parse_netem
from midaslink.transport.netem.impairment import Impairment, Picker
from midaslink.transport.netem.relay import open_relay

sys.path.append(os.path.dirname(os.path.dirname(os.path.abspath(__file__))))

from support.commands import started

RATE, SIZE, DEADLINE = 4e6, 1316, 0.1
LINK = "delay 20ms loss 2% outage 10ms 70ms every 300ms 1200ms"
NARROW = "rate 500kbit limit 100kb"
WARM_UP, LONGEST_START = 3, 30
GRACE = 0.01
"""What waits behind a loss is handed over close to its deadline, so any wait for a core shows."""

QUIET = 0.1
"""The share of a core that other programs may take, in a run that need not be tried again."""

FILLING = bytes(SIZE - 8)


class Viewer:
    """Its link is clean until `impair`."""

    def __init__(self, seed, link):
        self.netem = parse_netem(f"{link} seed {seed}")
        self.ways = [Impairment(parse_netem(f"delay {self.netem.delay}s")) for _ in range(2)]
        self.heard_at = {}

    def impair(self, now):
        """Outages strike both ways at once. Random loss is drawn for each."""
        for way in self.ways:
            way.change(self.netem)
            way.start(now)
        self.ways[0].loses = Picker(replace(self.netem, seed=self.netem.seed + 10**6).losses())

    def score(self, sent_at, first):
        budget, numbers = self.netem.delay + DEADLINE, range(first, len(sent_at))
        delays = [self.heard_at[each] - sent_at[each] for each in numbers if each in self.heard_at]
        lost = len(numbers) - len(delays)
        late, very_late = (sum(each > budget + grace for each in delays) for grace in (0, GRACE))
        return Misses(lost + late, lost + very_late, lost)

    def play(self, datagrams, now):
        for data in datagrams:
            assert data[8:] == FILLING, "wrong bytes were delivered"
            self.heard_at.setdefault(int.from_bytes(data[:8]), now)


class Misses(NamedTuple):
    strict: int
    lenient: int
    """Without those that were late by no more than the grace."""
    lost: int

    def __str__(self):
        return " / ".join(map(str, self))


class Run(NamedTuple):
    sent: int
    misses: list[Misses]
    server_cpu: float
    viewer_cpu: float
    bench_cpu: float
    others_cpu: float
    """All else on this machine."""
    lag: float
    """The most by which this process sent a frame late, which shows how it was kept waiting."""
    load: float


def busy_seconds():
    """Of all cores together, with what interrupts and the host of a virtual machine took."""
    with open("/proc/stat") as stat:
        user, nice, system, _, _, *taken = map(int, stat.readline().split()[1:9])
    return sum([user, nice, system, *taken]) / os.sysconf("SC_CLK_TCK")


def last_words(processes):
    for each in processes:
        each.kill()
    return [each.stderr.read() for each in processes]


async def measure(key, links, seconds, distant, stop_last):
    """`links` are netem lines by seed."""
    sent_at, lags = [], []
    frames = list(takewhile(lambda each: each[0] < WARM_UP + seconds, video(RATE, SIZE, seed=1)))

    def tunnel(end, url, *flags):
        words = "tunnel", end, f"udp://{url}", "--key-file", key, *flags
        return stack.enter_context(started(*words))

    async def start(viewer):
        """Returns what stops it."""
        sock = opening.listening_on((HOST, 0))
        player = Port(sock, lambda datagrams, _: viewer.play(datagrams, monotonic()))
        stack.enter_context(closing(player))
        relay = stack.enter_context(closing(await open_relay(f"{HOST}:0", url, *viewer.ways)))
        flags = "--forward", str(player.address), "--deadline", f"{DEADLINE}s"
        clients.append(client := tunnel("client", relay.address, *flags))
        return lambda: client.send_signal(signal.SIGSTOP)

    async def imagine(viewer):
        where = tuple(parse_address(url))
        far = DistantViewer(where, load_key(File(key)), DEADLINE, viewer.ways, viewer.play)
        return stack.enter_context(closing(far)).stop

    def send(count):
        numbers = range(len(sent_at), len(sent_at) + count)
        sent_at.extend([monotonic()] * count)
        source.send([each.to_bytes(8) + FILLING for each in numbers], entrance)

    async def play(start, stop):
        for time, count in frames:
            if start <= time < stop:
                await asyncio.sleep(zero + time - monotonic())
                lags.append(monotonic() - zero - time)
                send(count)

    def spent():
        ours = cpu_seconds(server), sum(map(cpu_seconds, clients)), process_time()
        return ours[0], ours[1] / len(links), ours[2], busy_seconds() - sum(ours), monotonic()

    with ExitStack() as stack:
        server = tunnel("server", f"{HOST}:0", "--listen", f"{HOST}:0")
        entrance, url = Peer(tuple(parse_address(server.listening()))), server.listening()
        if distant:  # a core each
            cores = sorted(os.sched_getaffinity(0))
            os.sched_setaffinity(server.pid, cores[:1])
            os.sched_setaffinity(0, cores[-1:])
            stack.callback(os.sched_setaffinity, 0, cores)
        source = stack.enter_context(closing(Port(opening.facing((HOST, 0)), lambda *_: None)))
        viewers, clients = [Viewer(*each) for each in links.items()], []
        stops = [await (imagine if distant else start)(viewer) for viewer in viewers]
        give_up = monotonic() + LONGEST_START
        while not all(viewer.heard_at for viewer in viewers):
            if monotonic() > give_up:
                raise RuntimeError(f"a viewer got nothing: {last_words([server, *clients])}")
            send(1)
            await asyncio.sleep(0.1)

        gc.collect()
        gc.disable()  # its pauses would count against the tunnel
        stack.callback(gc.enable)
        zero = monotonic()
        for viewer in viewers:
            viewer.impair(zero)
        await play(0, WARM_UP)
        if stop_last:
            stops[-1]()
        first, before = len(sent_at), spent()
        lags.clear()
        await play(WARM_UP, WARM_UP + seconds)
        *cpu, elapsed = (now - then for now, then in zip(spent(), before, strict=True))
        await asyncio.sleep(1)
        if any(each.poll() is not None for each in (server, *clients)):
            raise RuntimeError(f"an end has stopped: {last_words([server, *clients])}")

    misses = [viewer.score(sent_at, first) for viewer in viewers]
    shares = (each / elapsed for each in cpu)
    return Run(len(sent_at) - first, misses, *shares, max(lags), os.getloadavg()[0])


def table(heads, rows):
    print("\n| " + " | ".join(heads) + " |\n" + "|---" * len(heads) + "|")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |")


def report(alone, crowds, troubled):
    most = max(crowds)
    columns = {f"Among {most}": crowds[most], **troubled}
    print(f"\nOf {alone[0].sent}: missed / missed by over {GRACE * 1e3:g} ms / never arrived")
    table(
        ["Seed", "Alone", *columns],
        (
            [place + 1, run.misses[0], *(each.misses[place] for each in columns.values())]
            for place, run in enumerate(alone)
        ),
    )
    print("\nMore than alone, for the sound viewers, as a mean and its standard error:")
    for name, run in columns.items():
        pairs = [(run.misses[each], alone[each].misses[0]) for each in range(most)]
        more = zip(*(map(sub, *each) for each in pairs[: most - (name in troubled)]), strict=True)
        texts = (f"{mean(each):+.1f} ± {stdev(each) / sqrt(len(each)):.1f}" for each in more)
        print(f"- {name}: {' / '.join(texts)}")

    runs = {f"Alone, seed {place + 1}": run for place, run in enumerate(alone)}
    runs |= {f"{count} viewers": run for count, run in crowds.items()} | troubled
    table(
        ["Run", "Server's CPU", "A viewer's", "The bench's", "Others'", "Worst lag", "Load"],
        (
            [name, *(f"{each:.1%}" for each in cpu), f"{lag * 1e3:.0f} ms", f"{load:.1f}"]
            for name, (_, _, *cpu, lag, load) in runs.items()
        ),
    )
    one = mean(run.server_cpu for run in alone)
    added = (crowds[most].server_cpu - one) / (most - 1)
    print(f"\nThe server takes {one:.1%} of a core for one viewer, and {added:.1%} for each more.")


async def main(key, link, most, seconds, tries, distant):
    async def quietest(links, stop_last=False):
        runs = []
        while len(runs) < tries and all(each.others_cpu > QUIET for each in runs):
            runs.append(await measure(key, links, seconds, distant, stop_last))
        return min(runs, key=lambda each: each.others_cpu)

    print(f"{RATE / 1e6:g} Mbit/s for {seconds:g} s over '{link}'; load {os.getloadavg()[0]:.1f}")
    links = dict.fromkeys(range(1, most + 1), link)
    crowds = {
        count: await quietest(dict.fromkeys(range(1, count + 1), link))
        for count in (most // 2, most)
    }
    troubled = {
        "Last stopped": await quietest(links, stop_last=True),
        "Last narrow": await quietest(links | {most: f"{link} {NARROW}"}),
    }
    report([await quietest({seed: link}) for seed in links], crowds, troubled)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--link", default=LINK, help="a netem line without a seed or a rate")
    parser.add_argument("--viewers", type=int, default=10, choices=range(3, 65), metavar="3..64")
    parser.add_argument("--seconds", type=float, default=20)
    parser.add_argument("--tries", type=int, default=1, help="for each run, on a busy machine")
    parser.add_argument("--distant", action="store_true", help="leave the cores to the server")
    given = parser.parse_args()
    with TemporaryDirectory() as folder:
        write_secret(key := f"{folder}/key", new_key_text())
        asyncio.run(main(key, given.link, given.viewers, given.seconds, given.tries, given.distant))
