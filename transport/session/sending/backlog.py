"""Messages that wait for room on the path. Here, unlike in a modem, they can still be dropped.

They are not coded yet, so a dropped one costs no repairs. It keeps its sequence number, and the
peer counts it as lost. Each priority has a queue of its own, and only the highest is served.
"""

from collections import deque
from itertools import repeat
from math import inf

from ...native.lengths import size_of
from ..paths.model import Outlook
from ..stats.counters import Counters
from ..wire.channels import Channel
from ..wire.envelopes import ENVELOPE, LONGEST_PAUSE

MAX_MESSAGES, MAX_BYTES = 16_384, 16 << 20
"""From either on, the sender has to wait."""

NEWEST_CAUTION = 0.5
"""The share of the path's surprises that the newest messages leave time for. Nothing could take
their place, so they may gamble more than older ones."""

Frames = tuple[list[bytes], float]
"""Messages in their envelopes, and when they were born."""

_Queue = deque[tuple[float, bytes, int]]  # each with the time of its birth, and its channel


class Backlog:
    def __init__(self, deadline: float, counters: Counters, *, one_path: bool = True) -> None:
        self.size = 0
        """In bytes, and zero only when it is empty."""
        self._deadline, self._counters = deadline, counters
        self._queues: dict[int, _Queue] = {}  # by priority; none is empty
        self._count = 0
        self._after_drop: set[int] = set()  # of channels
        self._last_born: dict[int, float] = {}  # of the newest of each channel that has left
        self._one_path = one_path

    @property
    def full(self) -> bool:
        return self._count >= MAX_MESSAGES or self.size >= MAX_BYTES

    @property
    def expires_at(self) -> float:
        born = [waiting[0][0] for waiting in self._queues.values()]
        return min(born, default=inf) + self._deadline

    def is_clear(self, channel: Channel) -> bool:
        """Whether a message may pass it by."""
        return not (self.size or channel.number in self._after_drop)

    def size_ahead_of(self, priority: int) -> int:
        """The bytes that would leave before a new message."""
        if not priority:
            return self.size
        ahead = (waiting for level, waiting in self._queues.items() if level >= priority)
        return sum(len(frame) for waiting in ahead for _, frame, _ in waiting)

    def put(self, frames: list[bytes], channel: Channel, born: float) -> None:
        waiting = self._queues.setdefault(channel.priority, deque())
        waiting += zip(repeat(born), frames, repeat(channel.number))
        self.size += size_of(frames)
        self._count += len(frames)

    def expire(self, now: float) -> None:
        for priority, waiting in list(self._queues.items()):
            while waiting and waiting[0][0] + self._deadline <= now:
                self._drop(priority)

    def take(self, outlook: Outlook, offset: float, now: float) -> Frames | None:
        """The oldest of the highest priority that can be on time. Those before them are dropped.

        One that might only just make it gives way to a newer one that surely will. An idle path
        gets the newest message in any case, since only traffic shows that it has got faster.
        The path takes `offset` seconds more than the one from which the deadline counts.
        """
        while self._queues:
            waiting = self._queues[priority := max(self._queues)]
            if room := self._room_for_oldest(waiting, outlook, offset, now):
                break
            self._drop(priority)
        else:
            return None
        born, _, channel = waiting[0]
        frames = [self._remove(priority)]
        room -= len(frames[0])
        while waiting:
            also_born, frame, its_channel = waiting[0]
            if (also_born, its_channel) != (born, channel) or len(frame) > room:
                break
            frames.append(self._remove(priority))
            room -= len(frame)
        last_born = self._last_born.get(channel, -inf)
        if channel in self._after_drop:
            self._after_drop.remove(channel)
            # On one path all earlier ones have come or are lost. Else they may be on a slower one.
            pause = 1 if self._one_path else (born - last_born) / self._deadline
            frames[0] = _after_a_pause(frames[0], min(max(pause, 0), 1))
        self._last_born[channel] = max(last_born, born)
        return frames, born

    def take_newest(self, outlook: Outlook, offset: float, now: float) -> Frames | None:
        """The newest of the highest priority, if it can be on time. Nothing is dropped."""
        priority = max(self._queues)
        (born, frame, channel), (queue, rate, _, surprise) = self._queues[priority][-1], outlook
        if now + offset + queue + surprise + len(frame) / rate >= born + self._deadline:
            return None
        self._last_born[channel] = born
        return [self._remove(priority, newest=True)], born

    def _room_for_oldest(
        self, waiting: _Queue, outlook: Outlook, offset: float, now: float
    ) -> float:
        """Bytes of its age that can be on time, or zero if it cannot."""
        (born, frame, _), (queue, rate, room, surprise) = waiting[0], outlook
        if born == waiting[-1][0]:
            surprise *= NEWEST_CAUTION if born < now else 0
        in_time = (born + self._deadline - now - offset - queue - surprise) * rate
        if len(frame) <= in_time:
            return min(room, in_time)
        return len(frame) if not queue and len(waiting) == 1 else 0

    def _remove(self, priority: int, *, newest: bool = False) -> bytes:
        waiting = self._queues[priority]
        _, frame, _ = waiting.pop() if newest else waiting.popleft()
        if not waiting:
            del self._queues[priority]
        self.size -= len(frame)
        self._count -= 1
        return frame

    def _drop(self, priority: int) -> None:
        self._after_drop.add(self._queues[priority][0][2])
        self._remove(priority)
        self._counters.dropped["backlog"] += 1


def _after_a_pause(frame: bytes, deadlines: float) -> bytes:
    """The longer the pause in its envelope, the less the peer waits for those before it."""
    sequence, sent_at, _ = ENVELOPE.unpack_from(frame)
    return ENVELOPE.pack(sequence, sent_at, int(LONGEST_PAUSE * deadlines)) + frame[ENVELOPE.size :]
