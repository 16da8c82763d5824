"""`make bench`: each figure beside its peer, from one run."""

from functools import partial

import click
import codec
import cpu
import crowd
import load
from timing import heading

PARTS = {"codec": lambda *_: codec.run(), "load": load.run, "crowd": crowd.run, "cpu": cpu.run}
CPU_LOADS = {f"cpu:{name}": partial(cpu.run, loads=[name]) for name in cpu.LOADS}
CHOICES = PARTS | CPU_LOADS


@click.command(epilog=f"The parts: {', '.join(CHOICES)}.")
@click.argument("parts", nargs=-1, type=click.Choice(CHOICES), metavar="[PART]...")
@click.option("--turns", type=click.IntRange(1), default=3, show_default=True)
@click.option("--seconds", type=click.FloatRange(0.5), help="Of each run. Each part has a default.")
def main(parts, turns, seconds):
    """Run all parts, or those that are named. Brackets hold the range over the turns."""
    parts = parts or PARTS
    if any(name.startswith("cpu") for name in parts):
        cpu.prepare()
    heading("work", "midaslink", "beside", "ratio")
    for name in parts:
        CHOICES[name](turns, seconds)


if __name__ == "__main__":
    main()
