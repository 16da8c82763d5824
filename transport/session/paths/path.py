"""One way to the peer: numbers what leaves on it, and keeps its ledger, model and packet size."""

from midaslink.fec.wrap import unwrap

from ..wire.acks import LOST, UNTIMED, unpack_ack
from ..wire.packets import MEDIA, PIECE, PROBE, Run
from ..wire.pieces import cut
from .ledger import Ledger, Sent
from .model import Model
from .size import SizeSearch


class NetworkPath:
    def __init__(self, deadline: float, size: SizeSearch, framing: int) -> None:
        """`framing` is what the carrier, UDP and IP add to each packet."""
        self.ledger, self.size = Ledger(framing), size
        self.model = Model(self.ledger, deadline)
        self._offset = 0  # the peer's clock less ours, in microseconds
        self._newest = -1  # the number of the last packet whose fate matters
        self._size_probe = -1  # the number of the empty packet that follows the latest

    def send(self, kind: int, bodies: list[bytes], born: float, now: float) -> list[Run]:
        """Packets that are too large for the path go in pieces."""
        room = self.size.room
        if kind == MEDIA and max(map(len, bodies)) <= room:
            runs = [self._enter(kind, bodies, born, now)]
        else:
            runs = []
            for body in bodies:
                parts = [body] if len(body) <= room else cut(kind, body, room)
                runs += (self._enter(PIECE if parts[1:] else kind, [p], born, now) for p in parts)
        self._newest = self.ledger.next_number - 1
        return runs

    def probe(self, now: float, size: int = 0) -> Run:
        return self._enter(PROBE, [bytes(size)], now, now)

    def probe_size(self, now: float) -> list[Run]:
        """The empty packet in front lets the probe measure the rate too."""
        runs = [self.probe(now), self.probe(now, self.size.probe()), self.probe(now)]
        self._size_probe = self._newest = runs[-1][1]
        return runs

    @property
    def awaiting(self) -> bool:
        """Whether a fate that matters has yet to be told."""
        entries = self.ledger.open
        return bool(entries) and entries[0].first <= self._newest

    def take_ack(self, body: bytes, stamp: int, now: float) -> list[Sent]:
        """Returns what it shows to be lost. Raises BadPacketError."""
        self._offset = unwrap(stamp - int(now * 1e6), self._offset)
        told_at, ledger, model = now + self._offset / 1e6, self.ledger, self.model
        if not (spans := unpack_ack(body, ledger.unsettled, told_at)):
            return []
        ledger.settle(spans[0][0])  # every acknowledgement that told of these was lost
        lost, rtt, room = [], None, self.size.room
        for _, end, arrival in spans:
            for sent in ledger.settle(end):
                if arrival != LOST:
                    model.arrived(sent, arrival, now)
                    self.size.arrived(sent.bodies, now)
                    rtt = rtt if arrival == UNTIMED else now - sent.at - (told_at - arrival)
                    continue
                self._lose(sent, now)
                lost.append(sent)
        if rtt is not None:
            model.take_rtt(rtt)
        model.conclude(now)
        self.size.review(self._size_probe in ledger.unsettled, now)
        if self.size.room < room:  # what vanished was too large, which says nothing of the path
            model.history.forget_losses()
        return lost

    def _lose(self, sent: Sent, now: float) -> None:
        size = max(map(len, sent.bodies))
        if sent.kind == PROBE:
            self.size.probe_lost(size, now)
        elif not self.model.standing:
            self.size.lost(size, len(sent.bodies))
        if size <= (0 if sent.kind == PROBE else self.size.room):  # else it may just be too large
            self.model.lost(sent)

    def _enter(self, kind: int, bodies: list[bytes], born: float, now: float) -> Run:
        first, size = self.ledger.next_number, self.ledger.size_of(bodies)
        self.ledger.enter(Sent(first, bodies, kind, size, now, born, self.model.expect(size, now)))
        return kind, first, bodies
