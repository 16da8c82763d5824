"""What the two ends settle through their reports, beside the totals: greetings, and the close."""

from math import inf

from .wire.packets import Flags
from .wire.report import PROBING, Report

URGENT = 0.04
"""The time between reports until the peer has answered, and while closing. On a slow path it is a
quarter of the round trip instead, so that closing sessions do not feed an overload."""

ONE_WAY_PAUSE = 0.15
"""Seconds between a one-way sender's reports. A receiver has six chances to join in a second."""

REPORTS_SHARE = 0.2
"""The most of a rate cap that they take, as long as one still leaves each second."""

FIRST_REPORTS = 3
"""They leave before the first message, so that a receiver that is waiting gets that too."""

FAREWELL = 5 * URGENT
"""Seconds for which a one-way sender that has finished says so."""

CLOSE_TIMEOUT = 3.0
"""How long a finished end waits for the peer, beyond two deadlines and two round trips."""

LINGER = 0.5
"""How long a settled end answers a peer that has fallen silent, beyond two round trips."""


class Greetings:
    """What each end's application tells the other once, beside the messages.

    A greeting rides on every report until the peer has confirmed it. So the first report that
    arrives shows whether the peer has one, and a release that knows none sees only a longer report.
    """

    def __init__(self, ours: bytes) -> None:
        self.owed = ours
        """Empty once the peer has it, or has turned out to have none of its own. A probe waits
        for the first."""
        self.theirs: bytes | None = None
        """None until a report has come, and empty if the peer has none."""
        self.confirmed = False
        """Whether the peer has said that it has ours."""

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


class Closing:
    """How a session closes. Either end may start.

    An end is *finished* when it takes no more messages and owes nothing for the last, *settled*
    when it knows the outcome of all that a finished peer sent, and *informed* when it has a settled
    peer's totals. It is over when both are informed, or a finished end has waited too long.
    """

    def __init__(self, deadline: float) -> None:
        self.flags = Flags(0)
        self.wake_at = inf
        self._deadline, self._close_by = deadline, inf

    def advance(
        self, done_at: float, settled: bool, peer: Flags, heard_at: float, rtt: float, now: float
    ) -> bool:
        """Whether the session is over. `done_at` is when the sender will owe nothing more."""
        self.flags = Flags(Flags.SETTLED * settled | Flags.INFORMED * (Flags.SETTLED in peer))
        if now < done_at:
            self.wake_at = done_at
            return False
        self.flags |= Flags.FINISHED
        self._close_by = min(self._close_by, now + CLOSE_TIMEOUT + 2 * (self._deadline + rtt))
        self.wake_at = min(self._close_by, heard_at + LINGER + 2 * rtt if settled else inf)
        return Flags.INFORMED in self.flags & peer or now >= self.wake_at

    def advance_unheard(self, done_at: float, now: float) -> bool:
        """The same for a one-way sender, which can only say for a while that it has finished."""
        if not self.flags and done_at <= now:
            self.flags, self.wake_at = Flags.FINISHED, now + FAREWELL
        return now >= self.wake_at
