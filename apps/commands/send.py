"""`midaslink send`."""

import asyncio
import sys
from collections.abc import Iterator
from math import inf
from time import monotonic

import click

from midaslink.apps import options
from midaslink.apps.process.running import run
from midaslink.apps.reports.results import Pace
from midaslink.apps.sessions.ends import ClientEnd, stay_connected
from midaslink.apps.sessions.flags import client_options, watching
from midaslink.apps.sessions.tracker import SessionTracker, Watchers
from midaslink.apps.trials.payload import send_stream
from midaslink.apps.trials.traffic import DEFAULT_SEED, shaped
from midaslink.transport import Session


@click.command("send")
@client_options
@click.option("--size", type=options.size(), default=600, help="Bytes a message.")
@click.option("--count", type=options.count(least=0), help="Stop after this many messages.")
@click.option("--duration", type=options.TIME, help="Stop after this long.")
@options.video
@watching
@options.as_json
def command(
    end: ClientEnd,
    size: int,
    count: int | None,
    duration: float | None,
    fps: int | None,
    watchers: Watchers,
    as_json: bool,
) -> None:
    """Send a test stream to `midaslink recv` at URL, such as udp://127.0.0.1:9000.

    Without --count or --duration it runs until Ctrl-C, and waits for a receiver without end.
    With --video, --interval is the mean time from message to message, so the rate is the same.
    """
    if count is not None and duration is not None:
        raise click.UsageError("--count and --duration exclude each other; give one")
    if duration:
        count = max(round(duration / end.interval), 1)
    end.check_size(size)
    left = inf if count is None else count
    tracker = SessionTracker("to", watchers=watchers)

    def sizes(pace: Pace) -> Iterator[int]:
        nonlocal left
        sequence = 0
        while left:
            yield size
            pace.note(sequence, monotonic())
            sequence, left = sequence + 1, left - 1

    async def stream(session: Session) -> None:
        departures = shaped(end.interval, fps, DEFAULT_SEED)
        await send_stream(session, sizes(tracker.pace(session)), departures)

    async def main(stop: asyncio.Event) -> None:
        async with tracker.showing(as_json):
            await stay_connected(
                end.dial, stream, tracker, stop, persist=count is None, timeout=end.timeout
            )

    try:
        run(main)
    finally:
        if tracker.used or not sys.exception():
            tracker.summarise(as_json)
