"""One try at a path: a handshake with each of the server's addresses, until one answers.

Only the leg that is taken out ever receives a packet, so a server that has several of the
addresses never sees two handshakes through.
"""

from collections.abc import Callable, Sequence
from math import inf
from typing import NamedTuple

from ..inputs.address import Path
from ..session.carrier import Batch
from ..session.errors import ConnectError, NoAnswerError
from .joining import Joining
from .leg import Leg

STAGGER = 0.25
"""Seconds from one address to the next, as in Happy Eyeballs (RFC 8305)."""

SECOND_OPINION = 1.0
"""Seconds for which the last address may keep a refusal by another from being reported."""


class Runner(NamedTuple):
    joining: Joining
    leg: Leg


class Race:
    def __init__(
        self,
        dial: Callable[[Path, float, float], Runner],
        paths: Sequence[Path],
        timeout: float,
        now: float,
    ) -> None:
        """`dial` is given a path, the seconds that it may take, and the time."""
        self.failure: ConnectError | None = None
        """Set once no address is left to hope for."""
        self._dial, self._waiting, self._timeout = dial, list(paths), timeout
        self._stagger = min(STAGGER, timeout / len(paths))
        self._began_at = self._next_at = now
        self._running: list[Runner] = []
        self._verdict: ConnectError | None = None
        self._verdict_at = inf

    @property
    def wake_at(self) -> float:
        legs = (each.leg.wake_at for each in self._running)
        return min(self._next_at if self._waiting else inf, self._verdict_at, *legs)

    def poll(self, now: float) -> list[Batch]:
        left = self._timeout - (now - self._began_at)
        if self._waiting and now >= self._next_at and left > 0:
            self._running.append(self._dial(self._waiting.pop(0), left, now))
            self._next_at = now + self._stagger
        elif left <= 0:
            self._waiting.clear()
        batches = [batch for each in self._running for batch in each.leg.poll(now)]
        if failed := next((each.leg for each in self._running if each.leg.failure), None):
            self.failure = self._verdict or self._silence_of_all(failed)
        elif now >= self._verdict_at or not (self._running or self._waiting):
            self.failure = self._verdict
        return batches

    def take_out(self, path: Path) -> Runner | None:
        """The one that a packet from there answers. Poll no more, unless that `has_failed`."""
        for each in self._running:
            if each.leg.path.remote[:2] == path.remote[:2]:
                self._running.remove(each)
                return each
        return None

    def has_failed(self, failure: ConnectError, now: float) -> None:
        """Of the one that was taken out. The others go on."""
        self._verdict, self._next_at = self._verdict or failure, now
        rest = len(self._waiting) * self._stagger + SECOND_OPINION
        self._verdict_at = now + (rest if self._running or self._waiting else 0)

    def close(self, now: float) -> list[Batch]:
        return [batch for each in self._running for batch in each.leg.close(now)]

    def _silence_of_all(self, failed: Leg) -> ConnectError | None:
        others = [str(each.leg.path.address) for each in self._running if each.leg is not failed]
        if others and isinstance(failed.failure, NoAnswerError):
            return NoAnswerError(f"{failed.failure} (also tried: {', '.join(others)})")
        return failed.failure
