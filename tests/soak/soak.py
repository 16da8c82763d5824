"""Long runs under loss, jitter and churn, which fail on a wrong byte or on growing memory."""

import asyncio
import sys
from collections import Counter
from pathlib import Path
from random import Random
from time import monotonic

import click
import uvloop

from midaslink.transport import SessionLostError, connect, inject, serve

sys.path.append(str(Path(__file__).parent.parent))
from support.pair import Pair
from support.samples import KEY, MIDAS, message

LINK = "delay 30ms 10ms loss gemodel 1% 25% outage 10ms 150ms every 1s 9s limit 100000"
CODES = ["elastic:deadline=200ms,burst=70ms", MIDAS, "reshaped:M=4,B=6,T=2"]
SAMPLES = 12
ALLOWED_GROWTH = 1.05


def resident_mib():
    return int(Path("/proc/self/statm").read_text().split()[1]) / 256


def size_of(sequence):
    return sequence * 37 % 600


def conclude(memory, counts):
    print(f"resident MiB: {' '.join(f'{each:.1f}' for each in memory)}\n{dict(counts)}")
    middle, end = memory[SAMPLES // 3 : 2 * SAMPLES // 3], memory[2 * SAMPLES // 3 :]
    if counts["wrong"] or not counts["recovered"] or max(end) > ALLOWED_GROWTH * max(middle):
        raise click.ClickException("wrong bytes, no repairs, or growing memory")


def tally(counts, each):
    counts["delivered"] += 1
    counts["recovered"] += each.recovered
    counts["wrong"] += each.data != message(each.sequence, size_of(each.sequence))


@click.group()
def main():
    pass


@main.command()
@click.option("--hours", default=24.0)
@click.option("--carrier", default="udp")
def virtual(hours, carrier):
    """One keyed session in virtual time, ten messages a second, with a drifting clock."""
    counts, memory = Counter(), []
    pair = Pair(
        CODES[0],
        carrier=carrier,
        netem=LINK,
        reverse=LINK,
        key=KEY,
        client_clock=lambda now: now * 1.0001,
    ).connect()
    for _ in range(SAMPLES):
        for _ in range(int(hours * 36_000 / SAMPLES)):
            pair.play(1, 0.1, size_of(pair.client.sent))
            for each in pair.server.messages:
                tally(counts, each)
            for record in (pair.log, pair.replies, pair.server.messages, pair.server.times):
                record.clear()
        memory.append(resident_mib())
    conclude(memory, counts + Counter(missed=pair.server.stats.missed))


@main.command()
@click.option("--minutes", default=10.0)
@click.option("--sessions", default=200)
def real(minutes, sessions):
    """Echo sessions on loopback, a tenth of them over QUIC, each replaced about every minute."""
    counts, memory, end = Counter(), [], monotonic() + minutes * 60

    async def echo(session):
        async for each in session:
            tally(counts, each)
            await session.send(message(session.stats.sent, size_of(session.stats.sent)))

    async def read(session):
        try:
            async for each in session:
                tally(counts, each)
        except SessionLostError as error:
            counts[f"ended early: {error}"] += 1

    async def client(number, url, pin):
        rng = Random(number)
        await asyncio.sleep(rng.uniform(0, 5))
        while monotonic() < end:
            options = {"code": CODES[number % 3], "interval": 0.5, "key": KEY, "pin": pin}
            async with connect(url, **options) as session:
                reader = asyncio.create_task(read(session))
                for sequence in range(int(2 * min(rng.uniform(20, 100), end - monotonic()))):
                    await session.send(message(sequence, size_of(sequence)))
                    await asyncio.sleep(0.5)
            await reader
            counts["sessions"] += 1

    async def carry(carrier, numbers):
        async with (
            await serve(echo, f"{carrier}://127.0.0.1:0", key=KEY) as server,
            inject(server.url.partition("//")[2], LINK, reverse=LINK) as address,
        ):
            url = f"{carrier}://{address}"
            await asyncio.gather(*(client(number, url, server.pin) for number in numbers))

    async def watch():
        for _ in range(SAMPLES):
            await asyncio.sleep(minutes * 60 / SAMPLES)
            memory.append(resident_mib())

    async def run():
        numbers, tenth = range(sessions), sessions // 10
        await asyncio.gather(watch(), carry("quic", numbers[:tenth]), carry("udp", numbers[tenth:]))

    uvloop.run(run())
    conclude(memory, counts)


if __name__ == "__main__":
    main()
