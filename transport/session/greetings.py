"""What each end's application tells the other once, beside the messages.

A greeting rides on every report until the peer has confirmed it. So the first report that arrives
shows whether the peer has one, and a release that knows none sees only a longer report.
"""

from .wire.packets import Flags
from .wire.report import Report

PROBING = b"P\1"
"""The greeting of a client that only measures the link. Its messages are counted and not read."""


class Greetings:
    def __init__(self, ours: bytes) -> None:
        self.owed = ours
        """Empty once the peer has it, or has turned out to have none of its own. A probe waits
        for the first."""
        self.theirs: bytes | None = None
        """None until a report has come, and empty if the peer has none."""
        self.confirmed = False
        """Whether the peer has said that it has ours."""

    @property
    def from_a_probe(self) -> bool:
        return self.theirs == PROBING

    @property
    def flags(self) -> Flags:
        return Flags.GREETED if self.theirs else Flags(0)

    def take(self, report: Report) -> bool:
        """Returns True once: when it turns out that both ends have a greeting."""
        mutual = False
        if self.theirs is None:
            self.theirs, mutual = report.greeting, bool(report.greeting and self.owed)
        self.confirmed |= Flags.GREETED in report.flags
        if self.confirmed or not (self.theirs or self.owed == PROBING):
            self.owed = b""
        return mutual
