"""The sending half of a session: messages in, numbered packets out."""

from math import inf

from midaslink.fec.wrap import MASK

from ..stats.counters import Counters
from ..terms.coding import (
    adaptive,
    check_size,
    covered_burst,
    encoder_for,
    framing,
    largest_message,
    limits_for,
)
from ..terms.options import Options
from ..terms.terms import Terms
from ..wire.feedback import Feedback
from ..wire.packets import ENVELOPE, MEDIA, PROBE, RESENT, Run, stamp
from .control import Control
from .outbox import Outbox
from .resender import Resender


class Sender:
    def __init__(
        self, terms: Terms, options: Options, room: int, counters: Counters, now: float
    ) -> None:
        """`room` is what the carrier leaves of the MTU."""
        self._terms, self._options, self._room, self._counters = terms, options, room, counters
        self.max_size = largest_message(terms, options, room)
        self.outbox = Outbox(options.max_rate, terms.mtu - room, terms.deadline, counters)
        self.next_number = 0
        self._coder, limits = encoder_for(terms, options, room), limits_for(terms, options)
        self._adaptive = adaptive(self._coder, terms)
        self.control = Control(limits, framing(terms, room), counters, now)
        self._resender = Resender(terms.deadline)
        self._resent: list[tuple[float, bytes]] = []
        self._slack = 0.0  # how long after a loss a request still helps; zero if never
        self._last_sent = -inf

    @property
    def wake_at(self) -> float:
        return min(self._coder.wake_at, self.outbox.wake_at, self._resender.probe_at)

    @property
    def burst(self) -> float:
        """The longest outage that forward protection covers now."""
        return self.control.setting.burst if self._adaptive else covered_burst(self._terms)

    def done_at(self) -> float:
        """When nothing more will be owed for the messages so far, if that is known yet."""
        return self._resender.busy_until() if self.wake_at == inf and not self.outbox else inf

    def wait_for(self, length: int, now: float) -> float:
        """Seconds until there may be room for a message of this length; zero if there is."""
        if length > self.max_size:
            return 0  # `send` will refuse it
        return self._coder.ready_at(length, 1, now) - now or self.outbox.wait(now)

    def takes_at_once(self, messages: list[bytes], now: float) -> bool:
        longest = max(map(len, messages))
        if longest > self.max_size or self.outbox.capped:
            return False
        return self._coder.ready_at(longest, len(messages), now) == now

    def send(self, messages: list[bytes], now: float) -> None:
        """Raises FrameTooLargeError, and then sends none of them."""
        counters, control = self._counters, self.control
        pause = (now - self._last_sent) / self._terms.deadline
        sent_at, pause = stamp(now), int(255 * pause) if pause < 1 else 255
        frames, packets = [], 0
        for sequence, data in enumerate(messages, counters.sent):
            if len(data) > self.max_size:
                check_size(len(data), self._terms, self._options, self._room)
            frames.append(ENVELOPE.pack(sequence & MASK, sent_at, pause) + data)
            packets += 1 + len(data) // self._room
            pause = 0
        if self._adaptive:
            burst = control.setting.burst
            self._adaptive.burst = burst if burst and control.can_spend(now) else 0
        self.outbox.put(self._coder.send(frames, now), now)
        self._last_sent = now
        counters.sent += len(messages)
        counters.payload_bytes += sum(map(len, messages))
        control.source_packets += packets

    def poll(self, now: float) -> list[Run]:
        if self._coder.wake_at <= now:
            self.outbox.put(self._coder.poll(now), now)
        runs = self._resend(now) if self._resent else []
        if bodies := self.outbox.take(now):
            runs.append((MEDIA, self.next_number, bodies))
            if self._slack:
                self._resender.keep(self.next_number, bodies, now, self._slack, now)
            self.next_number += len(bodies)
        if self._resender.probe_at <= now:
            self._resender.probed(now)
            if self._can_afford_more(now):
                runs.append(self.number(PROBE, b"", now))
        return runs

    def number(self, kind: int, body: bytes, now: float) -> Run:
        """A packet that leaves at once, though it counts against any rate cap."""
        self.outbox.charge(body, now)
        self.next_number += 1
        return kind, self.next_number - 1, [body]

    def take_feedback(self, body: bytes, rtt: float | None, now: float) -> None:
        self.control.take(Feedback.unpack(body), rtt, now)
        setting = self.control.setting
        self.outbox.cap(min(filter(None, (self._options.max_rate, setting.rate_cap)), default=None))
        if self._adaptive:
            self._adaptive.span, self._adaptive.loss = setting.span, setting.loss
            self._slack = setting.span - rtt if setting.resend and rtt is not None else 0
            if not setting.overhead:
                self._adaptive.cancel_repairs()

    def take_request(self, body: bytes, now: float) -> None:
        if self._slack and self._can_afford_more(now):
            self._resent += self._resender.answer(body, now)

    @property
    def repair_bytes(self) -> int:
        return self._coder.repair_bytes + self._counters.resent_bytes

    def _can_afford_more(self, now: float) -> bool:
        return self.control.can_spend(now) and not self.outbox.wait(now)

    def _resend(self, now: float) -> list[Run]:
        runs = []
        for born, body in self._resent:
            self._resender.keep(self.next_number, [body], born, self._slack, now)
            self._counters.resent_bytes += len(body)
            runs.append(self.number(RESENT, body, now))
        self._resent.clear()
        return runs
