"""An honest client among greedy ones, which try to fill the memory of their server.

As a program it runs that scene under a cap on its address space, and prints what came of it:

    PYTHONPATH=tests python -m support.greedy SESSIONS LANES MAX_MEMORY_MIB CAP_MIB
"""

import json
import resource
import sys
from pathlib import Path

from .pair import Crowd
from .pair.crowd import TICK
from .pair.wire import MEDIA, full_lanes

MIB = 1 << 20


def honest_among_greedy(crowd, sessions, lanes):
    """A stream that loses one packet in twenty, while the others fill their lanes by turns."""
    honest = crowd.join("elastic:deadline=100ms,burst=30ms")
    greedy = [crowd.join() for _ in range(sessions)]
    count = iter(range(10**9))
    honest.drop = lambda packet: packet[0] == MEDIA and next(count) % 20 == 19
    for lane in range(lanes):
        for each in greedy:
            each.inject(full_lanes([lane]))
        honest.client.send(bytes(1200))
        crowd.run(TICK)
    crowd.run(0.3)
    return honest, greedy


def _status(name):
    """In bytes."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) << 10 for line in lines if line.startswith(name))


def main(sessions, lanes, max_memory, cap):
    crowd = Crowd(max_memory * MIB)
    mapped, resident = _status("VmSize"), _status("VmRSS")
    resource.setrlimit(resource.RLIMIT_AS, (mapped + cap * MIB,) * 2)
    honest, greedy = honest_among_greedy(crowd, sessions, lanes)
    result = {
        "grew_mib": (_status("VmHWM") - resident) / MIB,
        "counted_mib": crowd.peak / MIB,
        "delivered": honest.delivered,
        "shed": sum(each.server.stats.dropped.get("memory", 0) for each in greedy),
    }
    print(json.dumps(result))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
