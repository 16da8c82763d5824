"""Races the tunnel against its peers on a long, bursty link, and on the league's. Linux only."""

from dataclasses import replace
from tempfile import TemporaryDirectory

import click
import contenders
import league_race
import textbook
from rig import Link, measure
from timing import heading, row


def figures(score, baseline=0.0):
    misses = f"{score.miss_rate:.3%} ({score.missed:,} of {score.sent:,})"
    return misses, f"{score.overhead:.1%}", f"{max(score.added_delay - baseline, 0) * 1e3:.1f} ms"


@click.group()
@click.option("--seconds", default=30.0, help="Of each run.")
@click.option("--seed", default=1)
@click.pass_context
def main(context, seconds, seed):
    context.obj = Link(seconds=seconds, seed=seed)


@main.command()
@click.option("--delay", default=50.0, help="Milliseconds each way.")
@click.pass_obj
def peers(link, delay):
    """Every contender under the same outages. Where several settings are tried, the best shows."""
    link = replace(link, delay=delay / 1e3)
    heading(f"{delay:g} ms each way", "deadline misses", "overhead", "median added delay")
    plain = measure(contenders.PLAIN, link)
    baseline = plain.added_delay  # the injector's own lateness
    row(plain.name, *figures(plain, baseline))
    scores = [measure(contenders.midaslink(*flags), link) for flags in ([], ["--burst=70ms"])]
    for score in scores:
        row(score.name, *figures(score, baseline))
    for settings in contenders.peers():
        best = min((measure(each, link) for each in settings), key=lambda score: score.missed)
        row(best.name, *figures(best, baseline))
    for score in textbook.best_of_each(link, scores[1].overhead):
        row(score.name, *figures(score))


@main.command()
@click.pass_obj
def clean(link):
    """A link that loses nothing, measured from 20 s after the start."""
    link = replace(link, loss=0, longest_outage=0, warm_up=20, seconds=10)
    heading("clean link", "deadline misses", "overhead", "median added delay")
    baseline = measure(contenders.PLAIN, replace(link, warm_up=0)).added_delay
    for flags in ([], ["--burst=70ms"]):
        score = measure(contenders.midaslink(*flags), link)
        row(score.name, *figures(score, baseline))


@main.command()
@click.pass_obj
def quic(link):
    """The two carriers under the same outages, both with a key."""
    heading("carrier", "deadline misses", "overhead", "median added delay")
    baseline = measure(contenders.PLAIN, replace(link, seconds=5)).added_delay
    with TemporaryDirectory() as folder:
        contenders.keygen(f"{folder}/key")
        contenders.keygen(f"{folder}/pem", "--certificate")
        serving = [f"--key-file={folder}/key", f"--cert-file={folder}/pem"]
        flags = "--burst=70ms", f"--key-file={folder}/key", f"--ca-file={folder}/pem"
        for carrier, *more in (["udp"], ["quic"], ["quic", "--mtu=1450"]):
            tunnel = contenders.midaslink(*flags, *more, carrier=carrier, serving=serving + more)
            row(" ".join([carrier, *more]), *figures(measure(tunnel, link), baseline))


@main.command()
@click.pass_obj
def grid(link):
    """The tunnel at other rates and deadlines. Outages and their gaps scale with the deadline."""
    budgets = (0.04, 0.1, 0.4)
    heading("misses, overhead", *(f"{budget * 1e3:.0f} ms" for budget in budgets))
    for rate, size in ((64e3, 160), (1e6, 1316), (4e6, 1316), (50e6, 1316)):
        cells = []
        for budget in budgets:
            here = replace(link, rate=rate, size=size, budget=budget, longest_outage=0.7 * budget)
            score = measure(contenders.midaslink(f"--burst={700 * budget:.0f}ms"), here)
            cells.append(f"{score.miss_rate:.3%}, {score.overhead:.0%}")
        row(f"{rate / 1e6:g} Mbit/s of {size} bytes", *cells)


main.add_command(league_race.league)

if __name__ == "__main__":
    main()
