"""How a session closes. Either end may start.

An end is *finished* when it takes no more messages and owes nothing for the last, *settled* when
it knows the outcome of all that a finished peer sent, and *informed* when it has a settled peer's
totals. The session is over when both ends are informed, or when a finished end has waited too long.
"""

from math import inf

from .wire.packets import Flags

TIMEOUT = 3.0
"""How long a finished end waits for the peer, beyond two deadlines and two round trips."""

LINGER = 0.5
"""How long a settled end answers a peer that has fallen silent, beyond two round trips."""


class Closing:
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
        self._close_by = min(self._close_by, now + TIMEOUT + 2 * (self._deadline + rtt))
        self.wake_at = min(self._close_by, heard_at + LINGER + 2 * rtt if settled else inf)
        return Flags.INFORMED in self.flags & peer or now >= self.wake_at
