"""`midaslink experiment`."""

import asyncio
import logging
from itertools import repeat
from pathlib import Path

import click

from midaslink.apps import options
from midaslink.apps.output.screen import print_json, progress
from midaslink.apps.process.monitor import monitoring
from midaslink.apps.process.running import run
from midaslink.apps.reports.results import path_json
from midaslink.apps.trials.trial import Trial, TrialPath
from midaslink.transport import Collector, ConnectError, SessionLostError
from midaslink.transport.netem.impairment import Impairment

from .definition import Cell, Definition, Table, read_definition
from .store import Store

log = logging.getLogger("midaslink")


@click.command("experiment")
@click.argument("file", type=click.Path(path_type=Path))
@click.option("--out", type=click.Path(path_type=Path), help="The folder.  [default: NAME-results]")
@click.option("--fresh", is_flag=True, help="Replace the results there, instead of going on.")
@options.metrics
@options.as_json
def command(file: Path, out: Path | None, fresh: bool, metrics: str | None, as_json: bool) -> None:
    """Run the codes, channels and carriers in a TOML FILE live, and write JSON, CSV and HTML."""
    definition, folder = read_definition(file), out or Path(f"{file.stem}-results")
    store = Store(folder, definition, fresh=fresh)
    pending = store.pending

    async def main(stop: asyncio.Event) -> bool:
        async def work() -> None:
            while pending and not stop.is_set():
                outcome = await _run_cell(cell := pending.pop(0), definition, stop, collector)
                if not stop.is_set():
                    store.add(cell, outcome)
                    advance(1)
                    log.info(
                        "%s, %s, %s: %s", cell.channel, cell.label, cell.carrier, _verdict(outcome)
                    )

        with progress("running", len(pending), quiet=as_json) as advance:
            await asyncio.gather(*(work() for _ in range(definition.parallel)))
        return stop.is_set()

    with monitoring(metrics) as collector:
        interrupted = run(main)
    store.save()
    if as_json:
        print_json(store.document())
    else:
        click.echo(
            f"{len(store.rows)} of {len(definition.cells)} cells are in {folder / 'report.html'}"
        )
    if interrupted:
        log.info("stopped; the same command goes on from here")
        raise click.Abort
    if failed := sum(bool(row.get("error") or row["wrong"]) for row in store.rows):
        raise click.ClickException(f"{failed} cells failed; the report says why")


async def _run_cell(
    cell: Cell, definition: Definition, stop: asyncio.Event, metrics: Collector | None
) -> Table:
    paths = []
    for place, path in enumerate(cell.every_path):
        there, back = definition.directions(cell, place)
        paths.append(TrialPath(Impairment(there), Impairment(back), path.backup, path.max_rate))
    trial = Trial(cell.params, cell.carrier, paths, cell.video, cell.seed)
    try:
        result = await trial.run(
            repeat(cell.size, max(round(cell.duration / cell.interval), 1)), stop, metrics
        )
    except (ConnectError, SessionLostError) as error:
        return {"error": str(error)}
    return result.as_json() | {"wrong": trial.wrong, "paths": [*map(path_json, trial.path_stats)]}


def _verdict(outcome: Table) -> str:
    return outcome.get("error") or f"missed {outcome['missed']} of {outcome['sent']}"
