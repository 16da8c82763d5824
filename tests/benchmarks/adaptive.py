"""Automatic protection beside fixed protection of equal cost, on recorded links, in virtual time.

Usage: adaptive.py FILE:INTERVAL...   The deadline is ten intervals.
"""

import sys
from pathlib import Path

from timing import heading, row

from midaslink.fec.loss import TimedReplay
from midaslink.fec.units import parse_time
from midaslink.transport.netem.rehearsal import rehearse
from midaslink.transport.netem.settings import Netem
from midaslink.transport.netem.traces import read_trace
from midaslink.transport.session.terms.terms import Terms

SIZE, MESSAGES_A_DEADLINE = 1316, 24


def fixed_codes(deadline, pace, overhead):
    """With and without a second layer, the shortest burst that costs at least `overhead`."""
    for loss in (0, 0.5):
        for percent in range(94):
            terms = Terms.choose(
                f"elastic:deadline={deadline}s,burst={deadline * percent * 10}ms,loss={loss}%"
            )
            if percent == 93 or rehearse(terms, Netem(), SIZE, pace, 600).overhead >= overhead:
                yield terms
                break


def compare(file, interval):
    trace, deadline = read_trace(file), round(10 * interval, 6)
    pace = deadline / MESSAGES_A_DEADLINE
    count = int(trace.pattern.length * interval / pace)
    cells = []
    for rtt in (0.1, 2 * deadline):
        netem = Netem(timed_loss=TimedReplay(trace.pattern, interval), delay=rtt / 2, seed=1)
        ours = rehearse(Terms.choose(deadline=deadline), netem, SIZE, pace, count)
        others = (
            rehearse(t, netem, SIZE, pace, count)
            for t in fixed_codes(deadline, pace, ours.overhead)
        )
        best = min(others, key=lambda each: len(each.missed))
        cells += (f"{len(each.missed) / count:.3%} at {each.overhead:.0%}" for each in (ours, best))
    row(Path(file).stem, f"{trace.lost / trace.pattern.length:.2%}", *cells)


if __name__ == "__main__":
    heading("trace", "lost", "100 ms round trip: auto", "fixed", "too far to resend: auto", "fixed")
    for argument in sys.argv[1:]:
        name, _, step = argument.rpartition(":")
        compare(name, parse_time(step))
