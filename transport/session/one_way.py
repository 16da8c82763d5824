"""The two ends of a session with no way back.

Nothing is agreed and nothing is acknowledged. The sender repeats its report so often that a
receiver can join at any time, and each receiver counts from the first report that it hears.
"""

from dataclasses import replace
from math import floor, inf

from midaslink.fec import ConfigError
from midaslink.fec.elastic.code import Burst, ElasticCode

from .closing import Closing
from .errors import SessionClosedError
from .paths.path import NetworkPath
from .receiving.inlet import Inlet
from .stats.counters import Counters, Stats
from .stream import KEEP_ALIVE, URGENT, Stream
from .terms.options import Options
from .terms.terms import Terms
from .wire.channels import MAIN, Channel
from .wire.packets import MEDIA, REPORT, Flags, Run
from .wire.report import Report

REPORT_EVERY = 0.15
"""Seconds. A receiver has six chances to join within a second."""

REPORTS_SHARE = 0.2
"""The most of a rate cap that they take, as long as one still leaves each second."""

FIRST_REPORTS = 3
"""They leave before the first message, so that a receiver that is waiting gets that too."""

FAREWELL = 5 * URGENT
"""Seconds for which a sender that has finished says so."""

BURST_SHARE, JITTER_SHARE, LOSS = 0.3, 0.1, 0.02
"""What is assumed of a link that nobody describes, and nobody can measure: outages and jitter of
these shares of the deadline, and so much scattered loss."""


def with_fixed_protection(terms: Terms, code: object = None, burst: Burst | None = None) -> Terms:
    """Fills in what the user's `code` and `burst` left unsaid. A fixed code says all."""
    chosen = terms.code
    if not isinstance(chosen, ElasticCode) or (code is not None and not terms.adaptive):
        return terms
    if burst == "auto" or terms.max_overhead is not None:
        raise ConfigError(
            "a one-way sender hears nothing to adapt to; give it a fixed burst, such as 30ms"
        )
    calm = replace(chosen, burst=0, loss=LOSS)
    if burst is None:
        burst = min(round(BURST_SHARE * terms.deadline, 3), calm.longest_burst)
    spare = floor(1e3 * (calm.longest_burst - burst)) / 1e3  # of the span
    jitter = chosen.jitter or min(round(JITTER_SHARE * terms.deadline, 3), max(spare, 0))
    return replace(terms, code=replace(calm, burst=round(burst, 6), jitter=jitter))


class Broadcast(Stream):
    """The end that sends."""

    hears = False

    def __init__(
        self,
        terms: Terms,
        options: Options,
        room: int,
        counters: Counters,
        report_size: int,
        now: float,
    ) -> None:
        """`report_size` is about what one takes on the wire."""
        super().__init__(terms, options, room, counters, now)
        self._soonest = min(
            8 * report_size / (REPORTS_SHARE * (options.max_rate or inf)), KEEP_ALIVE
        )
        self._path, self._over = self.sender.paths[0], False
        if options.greeting:
            self.sender.numbering.open_channels()
        for _ in range(FIRST_REPORTS):
            self.sender.tell(self._path, REPORT, self._report(now), now)

    @property
    def settled(self) -> bool:
        return self._over

    def poll(self, now: float) -> None:
        self._heard_at = now  # silence is all that it expects
        super().poll(now)
        self._path.ledger.settle(self._path.ledger.next_number)

    def _pause(self, finished: bool, now: float) -> float:
        if finished:
            return URGENT
        return max(min(now - self._opened_at, REPORT_EVERY), URGENT / 4, self._soonest)

    def _go_on_closing(self, closing: Closing, now: float) -> None:
        if not closing.flags and self.sender.done_at() <= now:
            closing.flags, closing.wake_at, self._report_at = Flags.FINISHED, now + FAREWELL, now
        elif closing.wake_at <= now:
            self._over = True
            self.lose("", now)


class Reception(Stream):
    """The end that listens. Only reports keep it open, since only they are known to be recent."""

    sends = False

    def __init__(
        self,
        terms: Terms,
        options: Options,
        counters: Counters,
        first: Report,
        number: int,
        now: float,
    ) -> None:
        """`number` is that of the packet with the `first` report, which it must then be given."""
        super().__init__(terms, options, terms.mtu, counters, now)
        self.greetings.theirs, self.greetings.owed = first.greeting, b""
        self.receiver.delivery.split = bool(first.greeting)
        self.receiver.delivery.start_at(first.counts)
        self.receiver.inlets[0].arrivals.newest = number - 1
        self._before = self._peer = first.totals

    @property
    def wake_at(self) -> float:
        if self.outcome:
            return inf
        return min(self.receiver.delivery.wake_at, self._report_at, self._lost_at)

    def send(
        self,
        messages: list[bytes],
        now: float,
        channel: Channel = MAIN,
        waited: float = 0,
        age: float = 0,
    ) -> None:
        raise ConfigError("this end of a one-way session only receives")

    def receive(self, path: NetworkPath, inlet: Inlet, run: Run, stamp: int, now: float) -> None:
        kind, _, bodies = run
        gap = self.receiver.admit(inlet, run, stamp, now)
        if self.outcome:
            return
        transit = inlet.clock.observe(stamp, now)
        if kind == MEDIA:
            self.receiver.receive(inlet, bodies, False, now)
        self.receiver.witness(inlet, gap, transit, now)
        inlet.tape_arrivals(len(bodies), path.ledger.size_of(bodies), transit, now)
        if kind == REPORT:
            self._heard_at, report = now, Report.unpack(bodies[0])
            if Flags.FINISHED in report.flags:  # what is held still has its time
                report = report._replace(flags=Flags.FINISHED)
            self._take_totals(inlet, report, stamp, now)

    def poll(self, now: float) -> None:
        if self.outcome:
            return
        self._polled_at = now
        if self.receiver.delivery.wake_at <= now:
            self.receiver.delivery.advance(now)
        if self._report_at <= now:
            self._report_at = now + KEEP_ALIVE
            self._tidy(now)
        if self.closing and (self.settled or Flags.FINISHED not in self._peer_flags):
            self.receiver.finish(now)
            self.memory.close(self.receiver.inbox)
            self.outcome = SessionClosedError("the session is closed")
        elif now >= self._lost_at:
            self.lose(self._why_lost(), now)

    def stats(self) -> Stats:
        """Of the sender's totals, only what came after this end joined."""
        peer, before = self._peer, self._before
        since = replace(
            peer,
            sent=peer.sent - before.sent,
            payload_bytes=peer.payload_bytes - before.payload_bytes,
            wire_bytes=peer.wire_bytes - before.wire_bytes,
        )
        return replace(super().stats(), peer=since)
