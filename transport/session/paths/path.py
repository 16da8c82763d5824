"""One way to the peer: numbers what leaves on it, and keeps its ledger, model and packet size."""

from math import inf

from ...native.lengths import longest
from ..stats.paths import PathCounters
from ..wire.acks import LOST, UNTIMED, unpack_ack
from ..wire.packets import MEDIA, PIECE, PROBE, Run
from ..wire.pieces import cut
from ..wire.ticket import Ticket
from .allowance import Allowance
from .ledger import Ledger, Sent
from .lowest import WINDOW
from .model import Model
from .presence import Presence
from .size import SizeSearch

SOUND_EVERY = WINDOW / 3
"""Seconds after which a bonded path's queue is let run empty, if others have room, and an empty
packet is sent. The fastest path keeps a queue as long as the others are slower, and both ends would
come to take that for its delay."""

FIRST_WINDOW = 14_600
"""Bytes that a source that can wait sends before any news of the path, as in RFC 6928."""

PROBE_SIZE = 45
"""About what an empty one takes on the wire."""


class NetworkPath:
    def __init__(
        self,
        deadline: float,
        size: SizeSearch,
        framing: int,
        ticket: Ticket | None,
        counters: PathCounters,
        now: float,
    ) -> None:
        """`framing` is what the carrier, UDP and IP add. Only a bonded path has a ticket."""
        self.number, self.backup = (ticket.number, ticket.backup) if ticket else (0, False)
        self.ledger, self.size = Ledger(framing), size
        self.model = Model(self.ledger, deadline)
        self.presence = Presence(self.ledger, self.model, deadline, now)
        self.allowance = Allowance(ticket.max_rate if ticket else inf, deadline)
        self.outgoing: list[Run] = []
        """What the carrier has yet to take."""
        self.blocked = False
        """Whether the carrier can take nothing just now."""
        self.has_news = True
        """Set whenever it sends or is answered. Whoever reviews it may clear this."""
        self.sent_at = self.carried_at = -inf
        """When it last took a packet whose fate will be told, and one of the code."""
        self.sound_at = now + SOUND_EVERY if ticket else inf
        """When its lowest delay should be measured again."""
        self._counters, self._bonded = counters, bool(ticket)
        self._newest = -1  # the number of the last packet whose fate matters
        self._size_probe = -1  # the number of the empty packet that follows the latest

    def send(self, kind: int, bodies: list[bytes], born: float, now: float) -> list[Sent]:
        """Packets that are too large for the path go in pieces."""
        room = self.size.room
        if kind == MEDIA and longest(bodies) <= room:
            entries = [self._enter(kind, bodies, born, now)]
        else:
            entries = []
            for body in bodies:
                if len(body) <= room:
                    entries.append(self._enter(kind, [body], born, now))
                else:
                    pieces = cut(kind, body, room)
                    entries += (self._enter(PIECE, [each], born, now, body) for each in pieces)
        self._newest, self.carried_at = self.ledger.next_number - 1, now
        return entries

    def tell(self, kind: int, body: bytes, now: float) -> None:
        """Send a packet whose fate is of no interest."""
        self._put((kind, self.ledger.number(), [body]), self.ledger.size_of([body]), now)

    def probe(self, now: float, size: int = 0) -> Sent:
        if self._bonded and not (size or self.model.queue(now)):
            self.sound_at = now + SOUND_EVERY
        return self._enter(PROBE, [bytes(size)], now, now)

    def probe_size(self, now: float) -> list[Sent]:
        """The empty packet in front lets the probe measure the rate too."""
        probes = [self.probe(now), self.probe(now, self.size.probe()), self.probe(now)]
        self._size_probe = self._newest = probes[-1].first
        return probes

    @property
    def rate(self) -> float:
        """Bytes a second on the wire, within its cap."""
        return min(self.model.capacity.rate, self.allowance.rate)

    @property
    def steady_rate(self) -> float:
        return min(self.model.capacity.steady_rate, self.allowance.rate)

    def has_room(self, now: float) -> bool:
        return bool(not self.blocked and self.allowance.room(now) and self.model.outlook(now).room)

    def is_easy(self, now: float) -> bool:
        """Whether it has almost no queue, and no more on its way than a slow start would allow."""
        on_its_way, settled = self.ledger.size, self.ledger.total - self.ledger.size
        return on_its_way < FIRST_WINDOW + settled and self.model.queue(now) < self.model.target / 4

    @property
    def awaiting(self) -> bool:
        """Whether a fate that matters has yet to be told."""
        return self.ledger.first_open <= self._newest

    def take_ack(self, body: bytes, told_at: float, now: float) -> list[Sent]:
        """Returns what it shows lost. `told_at` is on the peer's clock. Raises BadPacketError."""
        ledger, model = self.ledger, self.model
        if not (spans := unpack_ack(body, ledger.first_open, ledger.next_number, told_at)):
            return []
        self.has_news = True
        had_failed = self._bonded and self.presence.has_failed(now)
        ledger.settle(spans[0][0])  # every acknowledgement that told of these was lost
        lost, rtt, room, passed = [], None, self.size.room, model.passed
        tapes = self._counters.tapes
        for _, end, arrival in spans:
            for sent in ledger.settle(end):
                if arrival != LOST:
                    model.arrived(sent, arrival, now)
                    self.size.arrived(sent.bodies, now)
                    if tapes:
                        tapes.outgoing.add(sent.at, len(sent.bodies), sent.size, arrival)
                    rtt = rtt if arrival == UNTIMED else now - sent.at - (told_at - arrival)
                    continue
                self._lose(sent, now)
                lost.append(sent)
        self._counters.packets_passed += model.passed - passed
        if rtt is not None:
            model.take_rtt(rtt)
        model.conclude(now)
        if self._bonded:
            self.presence.answered(had_failed, now - told_at, now)
        self.size.review(self._size_probe >= ledger.first_open, now)
        if self.size.room < room:  # what vanished was too large, which says nothing of the path
            model.history.forget_losses()
        return lost

    def forget_oldest(self) -> Sent:
        """Its fate stays unknown."""
        oldest = self.ledger.open[0]
        self.ledger.settle(oldest.first + len(oldest.bodies))
        self.presence.review()
        return oldest

    def _lose(self, sent: Sent, now: float) -> None:
        size = longest(sent.bodies)
        if sent.kind == PROBE:
            self.size.probe_lost(size, now)
        elif not self.model.standing:
            self.size.lost(size, len(sent.bodies))
        if size <= (0 if sent.kind == PROBE else self.size.room):  # else it may just be too large
            self.model.lost(sent)
            self._counters.packets_lost += len(sent.bodies)
            if tapes := self._counters.tapes:
                tapes.outgoing.add(sent.at, len(sent.bodies), sent.size, LOST)

    def _enter(
        self, kind: int, bodies: list[bytes], born: float, now: float, whole: bytes = b""
    ) -> Sent:
        first, size = self.ledger.next_number, self.ledger.size_of(bodies)
        sent = Sent(first, bodies, kind, size, now, born, self.model.expect(size, now), whole)
        self.ledger.enter(sent)
        if self._bonded and self.presence.awaited is not self.ledger.open[0]:
            self.presence.review()
        self._put((kind, first, bodies), size, now)
        self.sent_at, self.has_news = now, True
        return sent

    def _put(self, run: Run, size: int, now: float) -> None:
        if self._bonded:
            if self.presence.gone:
                return
            if self.allowance.rate < inf:
                self.allowance.charge(size, now)
        self.outgoing.append(run)
