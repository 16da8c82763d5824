"""Races the tunnel against its peers on a long, bursty link. Linux only."""

from dataclasses import replace

import click
import contenders
import textbook
import uvloop
from rig import Link, measure


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def heading(*names):
    print()
    row(*names)
    print("|" + "---|" * len(names))


def figures(score, baseline=0.0):
    misses = f"{score.miss_rate:.3%} ({score.missed:,} of {score.sent:,})"
    return misses, f"{score.overhead:.1%}", f"{max(score.added_delay - baseline, 0) * 1e3:.1f} ms"


def run(contender, link):
    return uvloop.run(measure(contender, link))


@click.group()
@click.option("--seconds", default=30.0, help="Of each run.")
@click.option("--seed", default=1)
@click.pass_context
def main(context, seconds, seed):
    context.obj = Link(seconds=seconds, seed=seed)


@main.command()
@click.pass_obj
def peers(link):
    """Every contender under the same outages. Where several settings are tried, the best shows."""
    heading(link.netem(), "deadline misses", "overhead", "median added delay")
    plain = run(contenders.PLAIN, link)
    baseline = plain.added_delay  # the injector's own lateness
    row(plain.name, *figures(plain, baseline))
    tunnel = contenders.midaslink("--burst=70ms")
    ours = run(tunnel, link)
    row(ours.name, *figures(ours, baseline))
    clean = run(tunnel, replace(link, loss=0, longest_outage=0))
    row(f"{clean.name}, on a clean link", *figures(clean, baseline))
    for settings in contenders.peers():
        best = min((run(each, link) for each in settings), key=lambda score: score.missed)
        row(best.name, *figures(best, baseline))
    for score in textbook.best_of_each(link, ours.overhead):
        row(score.name, *figures(score))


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
            score = run(contenders.midaslink(f"--burst={700 * budget:.0f}ms"), here)
            cells.append(f"{score.miss_rate:.3%}, {score.overhead:.0%}")
        row(f"{rate / 1e6:g} Mbit/s of {size} bytes", *cells)


if __name__ == "__main__":
    main()
