"""A link with its traffic and its deadline: all that one run needs, apart from a seed."""

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import takewhile

from midaslink.fec.units import format_time
from midaslink.transport.netem import traffic
from midaslink.transport.netem.grammar import parse_netem
from midaslink.transport.netem.impairment import Picker

WARM_UP = 1.5
"""Seconds of traffic over the clean link, which count for nothing."""

ROOMY = "limit 100000"
"""netem's own limit counts the packets in flight too, so it would pose as a queue."""

_parse = lru_cache(maxsize=64)(parse_netem)  # a line may name a long trace


@dataclass(frozen=True)
class Traffic:
    rate: float = 4e6
    size: int = 1316
    video: bool = False
    frame_sizes: tuple[int, ...] | None = None
    """Of a real encoder. Without them, video has made-up sizes that follow the seed."""

    def departures(self, seconds, seed):
        """(time, messages that leave together). Those of the warm-up come before zero."""
        if self.video:
            endless = traffic.video(self.rate, self.size, seed=seed, frame_sizes=self.frame_sizes)
        else:
            endless = traffic.steady(self.rate, self.size)
        shifted = ((time - WARM_UP, together) for time, together in endless)
        return takewhile(lambda departure: departure[0] < seconds, shifted)

    def __str__(self):
        shape = "video" if self.video else "steady"
        return f"{shape}, {self.rate / 1e3:,.0f} kbit/s of {self.size} bytes"


@dataclass(frozen=True)
class Link:
    delay: float
    """The lowest one-way delay, in either direction."""
    deadline: float
    traffic: Traffic = Traffic()
    both: str = ""
    """netem options for both directions."""
    out: str = ""
    """netem options for the way out alone."""
    jitter: float = 0.0
    """On the way out, each packet takes up to this much longer."""

    @property
    def way_out(self):
        delay = f"delay {format_time(self.delay + self.jitter / 2)}"
        jitter = format_time(self.jitter / 2) if self.jitter else ""
        return " ".join(filter(None, (delay, jitter, self.both, self.out)))

    @property
    def way_back(self):
        return f"delay {format_time(self.delay)} {self.both}".strip()

    def clean(self):
        """The way out and the way back until the warm-up ends. The MTU holds from the start."""
        back = _parse(f"delay {format_time(self.delay)} {ROOMY}")
        return replace(back, mtu=_parse(self.way_out).mtu), back

    def impair(self, there, back, seed, now):
        """Outages strike both directions at once; random loss is drawn for each."""
        for direction, line in ((there, self.way_out), (back, self.way_back)):
            direction.change(_parse(f"{line} {ROOMY}").seeded(seed))
            direction.start(now)
        back.loses = Picker(replace(back.netem, seed=seed + 10**6).losses())
