"""What all five ways share: the stream, the deadline and the link."""

from dataclasses import dataclass, replace

from midaslink.fec.loss import Span
from midaslink.fec.units import format_time
from midaslink.transport.netem.settings import Netem

from .testbed.blackouts import Blackouts

SIZE = 600
"""Bytes in a message. MiDAS puts a message and its repairs in one packet, which must fit."""

INTERVAL, DEADLINE, SPARE = 0.01, 0.15, 0.02
"""The fixed codes take 13 intervals, and the rest is spare for a busy machine."""

DELAY = 0.08
"""One way. The round trip is longer than the deadline, so nothing can be sent again in time."""

BURSTS, GAPS = (0.02, 0.08), (0.3, 0.7)
"""The shortest and longest. The fixed codes are sized for these, as their user would size them."""

BLACKOUT, BLACKOUT_AT = 0.6, 0.8
"""Four deadlines, which no code can repair, after this share of the run."""

SHORTEST_WITH_BLACKOUT = 5
"""In blackouts. In a shorter run it would crowd out the bursts."""


def usual_line(slowdown: int) -> str:
    times = (format_time(each * slowdown) for each in (DELAY, *BURSTS, *GAPS))
    return "delay {} outage {} {} every {} {}".format(*times)


@dataclass(frozen=True)
class Course:
    line: str
    netem: Netem
    """Of the line, with a seed."""
    is_usual: bool
    duration: float
    carrier: str = "udp"
    slowdown: int = 1
    """Stretches every time alike, which spares the CPU and keeps the story."""

    @property
    def interval(self) -> float:
        return INTERVAL * self.slowdown

    @property
    def deadline(self) -> float:
        return round(DEADLINE * self.slowdown, 6)

    @property
    def spare(self) -> float:
        return SPARE * self.slowdown

    @property
    def messages(self) -> int:
        return max(round(self.duration / self.interval), 1)

    @property
    def blackout(self) -> Span | None:
        length = BLACKOUT * self.slowdown
        if not self.is_usual or self.duration < SHORTEST_WITH_BLACKOUT * length:
            return None
        begin = BLACKOUT_AT * (self.duration - length)
        return begin, begin + length

    @property
    def in_blackout(self) -> range:
        """The messages that it strikes, or whose repairs it may."""
        if not self.blackout:
            return range(0)
        begin, end = self.blackout
        return range(int((begin - self.deadline) / self.interval), int(end / self.interval) + 2)

    @property
    def first_link(self) -> Netem:
        if not self.blackout:
            return self.netem
        begin, end = self.blackout
        return replace(self.netem, timed_loss=Blackouts(begin, end - begin))

    @property
    def second_link(self) -> Netem:
        """As bad as the first, but at other moments, and without the blackout."""
        return replace(self.netem, seed=(self.netem.seed or 0) + 1)
