"""`midaslink reproduce`."""

from pathlib import Path

import click

from midaslink.apps.options import require_lab
from midaslink.apps.output.page import Page, make_folder, write_csv
from midaslink.apps.output.screen import progress
from midaslink.apps.process.workers import Workers
from midaslink.fec.simulation.estimate import Estimate

from .paper import (
    CITATION,
    CLAIM_HEADINGS,
    CLAIMS,
    EXPERIMENTS,
    Curve,
    Experiment,
    check_claim,
    histogram,
    simulate,
)


@click.command("reproduce")
@click.option(
    "--quick", is_flag=True, help="Shorter channels: a minute or two, not most of an hour."
)
@click.option(
    "--out", type=click.Path(path_type=Path), default="paper", help="The folder to write."
)
@click.option(
    "--only",
    multiple=True,
    type=click.Choice([each.name for each in EXPERIMENTS]),
    help="Run just this simulation; repeatable.",
)
def command(quick: bool, out: Path, only: tuple[str, ...]) -> None:
    """Write the figures and tables of the paper on these codes as PNG, CSV and one HTML page."""
    require_lab("matplotlib")
    from . import figures

    make_folder(out)
    chosen = [each for each in EXPERIMENTS if each.name in only or not only]
    curves, claims = _compute(chosen, quick, () if only else CLAIMS)
    page = Page("Layered streaming codes, reproduced")
    page.paragraph(f"The numerical results of {CITATION}, from midaslink's own codes and decoder.")

    def show(figure: figures.Figure) -> None:
        (out / f"{figure.name}.png").write_bytes(figure.png)
        write_csv(out / f"{figure.name}.csv", figure.headings, figure.rows)
        page.picture(figure.png, figure.caption)
        page.paragraph(figure.caption)

    page.heading("What codes can do")
    show(figures.trade_off())
    show(figures.capacity())
    if claims:
        page.heading("The paper's tables, measured")
        page.table(CLAIM_HEADINGS, claims)
        write_csv(out / "tables.csv", CLAIM_HEADINGS, claims)
    for experiment in chosen:
        values, packets = experiment.size(quick)
        page.heading(experiment.title)
        lines = [curves[experiment.name, spec] for spec in experiment.codes]
        show(figures.misses(experiment, values, packets, lines))
        if experiment.has_histogram:
            lengths = histogram(experiment.netem(0), experiment.packets)
            show(figures.burst_histogram(experiment, lengths))
    page.save(out / "index.html")
    click.echo(f"wrote {out / 'index.html'}, with a PNG and a CSV file for each figure")


def _compute(
    chosen: list[Experiment], quick: bool, claims: tuple[tuple[str, int, int, str], ...]
) -> tuple[dict[tuple[str, str], list[Estimate]], list[list[object]]]:
    jobs = {}
    for experiment in reversed(chosen):  # the slowest are last in the paper
        values, packets = experiment.size(quick)
        for spec in reversed(experiment.codes):
            jobs[experiment.name, spec] = Curve(spec, [*map(experiment.netem, values)], packets)
    curves = {}
    with Workers() as workers, progress("simulating", len(jobs) + 1, quiet=False) as advance:
        for name, curve in zip(jobs, workers.map(simulate, jobs.values(), len(jobs)), strict=True):
            curves[name] = curve
            advance(1)
        return curves, list(workers.map(check_claim, claims))
