"""Messages that wait for room on the path. Here, unlike in a modem, they can still be dropped.

They are not coded yet, so a dropped one costs no repairs. It keeps its sequence number, and the
peer counts it as lost.
"""

from collections import deque
from itertools import repeat
from math import inf

from ..paths.model import Outlook
from ..stats.counters import Counters
from ..wire.packets import ENVELOPE, LONGEST_PAUSE

MAX_MESSAGES, MAX_BYTES = 16_384, 16 << 20
"""From either on, the sender has to wait."""

NEWEST_CAUTION = 0.5
"""The share of the path's surprises that the newest messages leave time for. Nothing could take
their place, so they may gamble more than older ones."""

Frames = tuple[list[bytes], float]
"""Messages in their envelopes, and when they were born."""


class Backlog:
    def __init__(self, deadline: float, counters: Counters, *, one_path: bool = True) -> None:
        self.size = 0
        """In bytes, and zero only when it is empty."""
        self._deadline, self._counters = deadline, counters
        self._frames: deque[tuple[float, bytes]] = deque()  # each with the time of its birth
        self._after_drop = False
        self._one_path, self._last_born = one_path, -inf  # of the newest that has left

    @property
    def full(self) -> bool:
        return len(self._frames) >= MAX_MESSAGES or self.size >= MAX_BYTES

    @property
    def expires_at(self) -> float:
        return self._frames[0][0] + self._deadline if self._frames else inf

    @property
    def clear(self) -> bool:
        """Whether a message may pass it by."""
        return not (self.size or self._after_drop)

    def put(self, frames: list[bytes], now: float) -> None:
        self._frames += zip(repeat(now), frames)
        self.size += sum(map(len, frames))

    def expire(self, now: float) -> None:
        while self.expires_at <= now:
            self._drop()

    def take(self, outlook: Outlook, offset: float, now: float) -> Frames | None:
        """The oldest that can be on time. Those before them are dropped.

        One that might only just make it gives way to a newer one that surely will. An idle path
        gets the newest message in any case, since only traffic shows that it has got faster.
        The path takes `offset` seconds more than the one from which the deadline counts.
        """
        waiting = self._frames
        while waiting and not (room := self._room_for_oldest(outlook, offset, now)):
            self._drop()
        if not waiting:
            return None
        born, first = waiting.popleft()
        frames, size = [first], len(first)
        while waiting and waiting[0][0] == born and size + len(waiting[0][1]) <= room:
            frames.append(waiting.popleft()[1])
            size += len(frames[-1])
        self.size -= size
        if self._after_drop:
            # On one path all earlier ones have come or are lost. Else they may be on a slower one.
            pause = 1 if self._one_path else (born - self._last_born) / self._deadline
            frames[0], self._after_drop = _after_a_pause(first, min(max(pause, 0), 1)), False
        self._last_born = max(self._last_born, born)
        return frames, born

    def take_newest(self, outlook: Outlook, offset: float, now: float) -> Frames | None:
        """The newest, if it can be on time. Nothing is dropped."""
        (born, frame), (queue, rate, _, surprise) = self._frames[-1], outlook
        if now + offset + queue + surprise + len(frame) / rate >= born + self._deadline:
            return None
        self.size -= len(self._frames.pop()[1])
        self._last_born = born
        return [frame], born

    def _room_for_oldest(self, outlook: Outlook, offset: float, now: float) -> float:
        """Bytes of its age that can be on time, or zero if it cannot."""
        (born, frame), (queue, rate, room, surprise) = self._frames[0], outlook
        if born == self._frames[-1][0]:
            surprise *= NEWEST_CAUTION if born < now else 0
        in_time = (born + self._deadline - now - offset - queue - surprise) * rate
        if len(frame) <= in_time:
            return min(room, in_time)
        return len(frame) if not queue and len(self._frames) == 1 else 0

    def _drop(self) -> None:
        self.size -= len(self._frames.popleft()[1])
        self._counters.dropped["backlog"] += 1
        self._after_drop = True


def _after_a_pause(frame: bytes, deadlines: float) -> bytes:
    """The longer the pause in its envelope, the less the peer waits for those before it."""
    sequence, sent_at, _ = ENVELOPE.unpack_from(frame)
    return ENVELOPE.pack(sequence, sent_at, int(LONGEST_PAUSE * deadlines)) + frame[ENVELOPE.size :]
