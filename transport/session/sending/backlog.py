"""Messages that wait for room on the path. Here, unlike in a modem, they can still be dropped.

They are not coded yet, so a dropped one costs no repairs. It keeps its sequence number, and the
peer counts it as lost.
"""

from collections import deque
from itertools import repeat
from math import inf

from ..paths.model import Outlook
from ..stats.counters import Counters
from ..wire.packets import ENVELOPE

MAX_MESSAGES, MAX_BYTES = 16_384, 16 << 20
"""From either on, the sender has to wait."""

NEWEST_CAUTION = 0.5
"""The share of the path's surprises that the newest messages leave time for. Nothing could take
their place, so they may gamble more than older ones."""

Frames = tuple[float, list[bytes]]
"""Messages in their envelopes, and when they were born."""


class Backlog:
    def __init__(self, deadline: float, counters: Counters) -> None:
        self.size = 0
        """In bytes, and zero only when it is empty."""
        self.dropped_at = -inf
        self._deadline, self._counters = deadline, counters
        self._frames: deque[tuple[float, bytes]] = deque()  # each with the time of its birth
        self._after_drop = False

    @property
    def full(self) -> bool:
        return len(self._frames) >= MAX_MESSAGES or self.size >= MAX_BYTES

    @property
    def expires_at(self) -> float:
        return self._frames[0][0] + self._deadline if self._frames else inf

    def put(self, frames: list[bytes], now: float) -> None:
        self._frames += zip(repeat(now), frames)
        self.size += sum(map(len, frames))

    def expire(self, now: float) -> None:
        while self.expires_at <= now:
            self._drop(now)

    def take(self, outlook: Outlook, now: float) -> Frames | None:
        """The oldest that can be on time. Those before them are dropped.

        One that might only just make it gives way to a newer one that surely will. An idle path
        gets the newest message in any case, since only traffic shows that it has got faster.
        """
        waiting, (queue, rate, room, surprise) = self._frames, outlook
        while waiting:
            born, frame = waiting[0]
            caution = 1 if born < waiting[-1][0] else NEWEST_CAUTION if born < now else 0
            slack = born + self._deadline - now - queue - caution * surprise
            if len(frame) / rate <= slack or (not queue and len(waiting) == 1):
                break
            self._drop(now)
        else:
            return None
        room = min(room, slack * rate)
        frames = [waiting.popleft()[1]]
        size = len(frame)
        while waiting and waiting[0][0] == born and size + len(waiting[0][1]) <= room:
            frames.append(waiting.popleft()[1])
            size += len(frames[-1])
        self.size -= size
        if self._after_drop:  # tell the peer not to wait for those before it
            frames[0] = frame[: ENVELOPE.size - 1] + b"\xff" + frame[ENVELOPE.size :]
            self._after_drop = False
        return born, frames

    def _drop(self, now: float) -> None:
        self.size -= len(self._frames.popleft()[1])
        self._counters.dropped["backlog"] += 1
        self.dropped_at, self._after_drop = now, True
