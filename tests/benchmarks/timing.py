"""What the benchmarks share: fair timing, and rows of a Markdown table."""

from statistics import mean
from time import perf_counter


def best_times(*works, rounds=15):
    """Seconds for each. They take turns, so that a busy machine slows them alike."""
    best = [float("inf")] * len(works)
    for _ in range(rounds):
        for index, work in enumerate(works):
            start = perf_counter()
            work()
            best[index] = min(best[index], perf_counter() - start)
    return best


def spread(values, form=".2f"):
    """The mean, and the range."""
    return f"{mean(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def row(*cells):
    print("| " + " | ".join(cells) + " |", flush=True)


def heading(*names):
    print()
    row(*names)
    print("|" + "---|" * len(names))
