"""What fixed protection costs and saves with no way back, in virtual time."""

from itertools import takewhile
from statistics import mean

from midaslink.apps.trials.traffic import video

from support.pair import OneWay

DEADLINE, SECONDS, SEEDS, SIZE = 0.1, 30, (1, 2, 3), 1316

CODES = {"--code none": {"code": "none"}, "the default": {}, "--burst 70ms": {"burst": 0.07}}
LINKS = {
    "1% loss": "loss 1%",
    "5% loss": "loss 5%",
    "outages to 25 ms": "outage 5ms 25ms every 300ms 1200ms",
    "outages to 60 ms": "outage 10ms 60ms every 300ms 1200ms",
}


def broadcast(settings, seed):
    """The overhead, and the share missed on each link."""
    air = OneWay(deadline=DEADLINE, **settings)
    hearers, start = [air.join(f"delay 20ms {each}", seed=seed) for each in LINKS.values()], air.now
    for time, count in takewhile(lambda each: each[0] < SECONDS, video(4e6, SIZE, seed=seed)):
        air.run(max(start + time - air.now, 0))
        air.sender.submit(*[bytes(SIZE)] * count)
    air.close()
    stats = air.sender.stats
    on_time = (sum(each.delay <= DEADLINE for each in hearer.messages) for hearer in hearers)
    return stats.overhead, *(1 - each / stats.sent for each in on_time)


if __name__ == "__main__":
    print("code", "overhead", *LINKS, sep=" | ")
    for title, given in CODES.items():
        overhead, *missed = map(mean, zip(*(broadcast(given, seed) for seed in SEEDS), strict=True))
        print(title, f"{overhead:.0%}", *(f"{each:.2%}" for each in missed), sep=" | ")
