"""`midaslink recv`."""

import asyncio
import logging
from time import monotonic

import click

from midaslink.apps import options
from midaslink.apps.process.running import run
from midaslink.apps.reports.results import why_unconfirmed
from midaslink.apps.sessions.ends import ServerEnd
from midaslink.apps.sessions.flags import server_options, watching
from midaslink.apps.sessions.tracker import SessionTracker, Watchers
from midaslink.apps.trials.payload import is_intact
from midaslink.transport import Session, SessionLostError
from midaslink.transport.aio.session import snapshot_of
from midaslink.transport.endpoint.address import Address

log = logging.getLogger("midaslink")


@click.command("recv")
@server_options
@click.option("--once", is_flag=True, help="Exit when the first session ends.")
@watching
@options.as_json
def command(end: ServerEnd, once: bool, watchers: Watchers, as_json: bool) -> None:
    """Listen at URL for `midaslink send`, and verify every payload. The sender states the code."""
    tracker = SessionTracker("from", watchers=watchers)
    wrong = 0
    first_ended: Session | None = None

    async def main(stop: asyncio.Event) -> None:
        async def verify(session: Session) -> None:
            nonlocal wrong, first_ended
            pace, warned = tracker.pace(session), False
            try:
                async for message in session:
                    pace.note(message.sequence, monotonic() - message.delay)
                    if is_intact(message):
                        continue
                    wrong += 1
                    if not warned:
                        warned = True
                        log.warning(
                            "%s sent what `midaslink send` does not; a tunnel client needs "
                            "`midaslink tunnel server` at this end",
                            Address(*session.peer),
                        )
            finally:
                if once and not snapshot_of(session).from_a_probe:
                    first_ended = first_ended or session
                    stop.set()

        await end.serve_until(stop, verify, tracker, as_json)

    run(main)
    tracker.summarise(as_json, wrong=wrong)
    if wrong:
        raise click.ClickException(f"{wrong} payloads were not what `midaslink send` sends")
    if first_ended and (problem := why_unconfirmed(first_ended)):
        raise SessionLostError(problem)
