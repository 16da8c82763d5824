"""The receiving half of a session: packets in, messages and acknowledgements out."""

from collections.abc import Sequence
from functools import partial
from math import inf
from operator import attrgetter

from midaslink.fec import MalformedPacketError

from ..memory.account import Account
from ..paths.base import MOURNING, REACH, base_delay
from ..stats.counters import Counters
from ..terms.coding import decoder_for, exceeds_promise
from ..terms.terms import Terms
from ..wire.envelopes import LONGEST_PAUSE, sent_together
from ..wire.packets import RESENT, Run
from ..wire.ticket import Ticket
from .arrivals import Gap
from .channels import Channels
from .clock import PathClock
from .delivery import Delivery
from .inbox import Inbox
from .inlet import Inlet, Inlets
from .inquest import Inquest

_AT_ONCE = 128 << 10  # bytes of packets. Tiny messages take thirty times theirs until an audit


class Receiver:
    def __init__(self, terms: Terms, counters: Counters, memory: Account) -> None:
        self.inlets = Inlets()
        self.inbox = Inbox(counters)
        self.delivery = Channels(partial(Delivery, terms, counters, self.inbox))
        self.inquest = Inquest(terms.deadline, counters.misses)
        self.covered = 0.0
        """The longest outage that the peer says it protects against."""
        self._terms, self._counters = terms, counters
        self.clock = PathClock()
        """Of the path from which deadlines count."""
        self._decoder = decoder_for(terms)
        self._pause_unit = terms.deadline / LONGEST_PAUSE
        self._prune_at = -inf
        self._memory, self._longest_run = memory, _AT_ONCE // terms.mtu
        memory.holders += self.inlets, self.inbox, self.delivery
        memory.add_decoder(self._decoder)

    def add_path(self, ticket: Ticket | None) -> None:
        """It takes the place of any other of its number."""
        inlet = Inlet(self._terms, ticket, self._counters)
        self.inlets[inlet.number] = inlet

    def admit(self, inlet: Inlet, run: Run, stamp: int, now: float) -> Gap | None:
        """Note a run of any kind. Raises BadPacketError if it is not new."""
        _, first, bodies = run
        if gap := inlet.arrivals.admit(first, len(bodies), stamp, now):
            self._count_losses(inlet, now - self._terms.deadline)
        self._counters.packets_received += len(bodies)
        inlet.counters.packets_passed += len(bodies)
        if inlet.heard_at == -inf:  # stamps wrap, so clocks compare only if they start near
            inlet.clock.base = max(self.inlets.values(), key=attrgetter("heard_at")).clock.base
        inlet.heard_at = now
        return gap

    def witness(self, inlet: Inlet, gap: Gap | None, transit: int, now: float) -> None:
        """Give the inquest a run that has just been taken."""
        carries = inlet.carried_at == now
        clock = self.clock if carries else inlet.clock
        self.inquest.arrived(now - (transit - clock.base) / 1e6, gap, carries, now)

    def take_piece(self, inlet: Inlet, number: int, piece: bytes, now: float) -> None:
        """Raises BadPacketError."""
        if whole := inlet.pieces.add(number, piece):
            self.receive(inlet, [whole[1]], whole[0] == RESENT, now)

    def announce(self, inlet: Inlet, counts: Sequence[int], stamp: int, now: float) -> None:
        """By this stamp the peer had sent so many messages of each channel, on any path."""
        heard = (each for each in self.inlets.values() if each.carried_at > now - MOURNING)
        slowest = max(each.clock.base for each in (inlet, *heard))
        lag = (slowest - inlet.clock.base) / 1e6
        self.delivery.announce(counts, inlet.clock.earliest_arrival(stamp, now) + lag, now)

    def receive(self, inlet: Inlet, packets: list[bytes], resent: bool, now: float) -> None:
        """Take a run of the code's packets. Those that are malformed are counted."""
        if len(packets) > (most := self._longest_run):
            for start in range(0, len(packets), most):
                self.receive(inlet, packets[start : start + most], resent, now)
            return
        inlet.carried_at = now
        self.clock = inlet.clock if len(self.inlets) == 1 else self._base_clock(inlet, now)
        decode, mtu, frames = self._decoder.decode, self._terms.mtu, []
        for packet in packets:
            try:
                if len(packet) > mtu:  # the decoder's memory follows the packets' size
                    raise MalformedPacketError("a packet is over the MTU")
                frames += decode(packet, resent)
            except MalformedPacketError:
                self._counters.rejected["malformed"] += 1
        for low, stamp, pause, repaired, messages in sent_together(frames):
            origin = self.clock.earliest_arrival(stamp, now)
            if repaired:
                self._counters.repair_delays.add(now - origin, len(messages))
            pause_time, lowest = pause * self._pause_unit, self.clock.base / 1e6
            self.delivery.add(low, messages, repaired, origin, pause_time, now, lowest)
        self._memory.take_in(packets, len(frames) * mtu, now)

    def tidy(self, now: float) -> None:
        """Call this about once a second."""
        for inlet in self.inlets.values():
            self._count_losses(inlet, now - self._terms.deadline)
            inlet.arrivals.reordering *= 0.95
        if now >= self._prune_at:
            self._prune_at = now + max(3 * self._terms.deadline, 5)
            self._decoder.prune()

    def finish(self, now: float) -> None:
        """Nothing more will come."""
        self.delivery.advance(now, ending=True)
        for inlet in self.inlets.values():
            self._count_losses(inlet, now - inlet.arrivals.reordering)
        self.inquest.conclude()

    def _base_clock(self, carrier: Inlet, now: float) -> PathClock:
        """Call this when the `carrier` has just brought a packet of the code."""
        deadline = self._terms.deadline
        reach, fastest = REACH * deadline * 1e6, carrier
        for each in self.inlets.values():
            if each.clock.base < fastest.clock.base:
                fastest = each
        counts = fastest.heard_at > now - MOURNING and not fastest.backup
        if counts and carrier.clock.base - fastest.clock.base <= reach:
            return fastest.clock  # as the rule below would find, at many times the cost
        heard = [each for each in self.inlets.values() if each.heard_at > now - MOURNING]
        carrying = min([each.clock.base for each in heard if each.carried_at > now - deadline])
        counting = [each.clock.base for each in heard if not each.backup]
        base = base_delay(carrying, counting, reach)
        return next(each.clock for each in heard if each.clock.base == base)

    def _count_losses(self, inlet: Inlet, before: float) -> None:
        """Only a gap that has stood for a deadline is loss, since reordering is not."""
        counters = self._counters
        for gap, burst in inlet.arrivals.settle(before):
            packets, seconds = len(burst), len(burst) * gap.spacing
            inlet.tape_losses(gap, burst)
            counters.packets_lost += packets
            inlet.counters.packets_lost += packets
            counters.bursts.add(packets, 1)
            counters.uncovered_bursts += exceeds_promise(
                self._terms, packets, seconds, self.covered
            )
