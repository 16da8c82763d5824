"""A whole session in virtual time: the real logic of both ends, and the injector between them.

It answers what the simulator of fixed codes cannot: the elastic code, feedback, jitter and queues.
"""

from dataclasses import dataclass
from math import inf

from ..carriers.udp.link import room
from ..inputs.address import IPV4_HEADERS
from ..session.stats.counters import Counters
from ..session.stream import Stream
from ..session.terms.options import Options
from ..session.terms.terms import IP_HEADERS, Terms
from ..session.wire.packets import BadPacketError, stamp
from .impairment import Impairment
from .settings import Netem

TIMER_LAG = 0.0005
"""How late timers ring, as on a real event loop."""


@dataclass(frozen=True)
class Rehearsed:
    missed: list[int]
    """The sequence numbers that were late or lost."""
    overhead: float


class _End:
    def __init__(self, terms: Terms, netem: Netem) -> None:
        options, self.counters = Options(idle_timeout=inf), Counters()
        self.stream = Stream(terms, options, room(terms.mtu, options), self.counters, 0.0)
        self.link = Impairment[tuple[int, int, int, bytes]](netem)
        self.link.start(-1e-6)  # so that a message on the very edge of a blackout is inside it
        self._framing = terms.mtu - IP_HEADERS - room(terms.mtu, options)

    def flush(self, now: float) -> None:
        for kind, first, bodies in self.stream.poll(now):
            for number, body in enumerate(bodies, first):
                packet = bytes(self._framing) + body
                self.counters.wire_bytes += IPV4_HEADERS + len(packet)
                self.link.push(packet, (kind, number, stamp(now), packet), now)

    def receive(self, link: Impairment[tuple[int, int, int, bytes]], now: float) -> None:
        for packet, (kind, number, sent_at, original) in link.pop(now):
            try:
                if packet is original:  # else it was corrupted, and would fail its check
                    self.stream.receive((kind, number, [packet[self._framing :]]), sent_at, now)
            except BadPacketError:
                continue


def rehearse(terms: Terms, netem: Netem, size: int, interval: float, count: int) -> Rehearsed:
    """Send `count` messages on a steady clock."""
    netem = netem.seeded()
    sender, receiver = _End(terms, netem), _End(terms, netem.way_back())
    inbox, data = receiver.stream.receiver.inbox, bytes(size)
    on_time = bytearray(count)
    numbers: list[int] = []  # of the messages that the session took
    sent, end = 0, count * interval + 2 * terms.deadline + netem.delay + 4 * netem.jitter
    while True:
        next_message = sent * interval if sent < count else inf
        timers = sender.stream.wake_at + TIMER_LAG, receiver.stream.wake_at + TIMER_LAG
        arrivals = receiver.link.wake_at, sender.link.wake_at
        if (now := min(next_message, *timers, *arrivals)) > end:
            break
        if now == next_message:
            if not sender.stream.wait_for(size, now):
                sender.stream.send([data], now)
                numbers.append(sent)
            sent += 1
        sender.receive(receiver.link, now)
        receiver.receive(sender.link, now)
        if now >= min(next_message, timers[0], arrivals[0]):
            sender.flush(now)
        if now >= min(timers[1], arrivals[1]):
            receiver.flush(now)
        while inbox:
            message = inbox.take()
            on_time[numbers[message.sequence]] = message.delay <= terms.deadline
    missed = [sequence for sequence, good in enumerate(on_time) if not good]
    return Rehearsed(missed, sender.counters.totals().overhead)
