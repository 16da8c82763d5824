"""One end of an open session, on any carrier: both halves, the reports between, and the end."""

from math import inf

from midaslink.fec.units import format_time
from midaslink.fec.wrap import MASK, unwrap

from .closing import Closing
from .errors import SessionClosedError, SessionLostError
from .first_release import FirstRelease
from .greetings import Greetings
from .memory.account import Account
from .paths.path import NetworkPath
from .receiving.inlet import Inlet
from .receiving.receiver import Receiver
from .sending.sender import Sender
from .stats.causes import Findings
from .stats.counters import Counters, Stats, Totals
from .stats.paths import PathStats, State
from .stats.spells import Spell
from .terms.coding import table_size
from .terms.options import Options
from .terms.terms import Terms
from .wire.channels import MAIN, Channel
from .wire.diagnosis import Diagnosis, shifted
from .wire.packets import ACK, MEDIA, PIECE, REPORT, RESENT, BadPacketError, Flags, Run
from .wire.report import Report
from .wire.ticket import Ticket

KEEP_ALIVE = 1.0
RESET_SILENCE = 1.5 * KEEP_ALIVE

URGENT = 0.04
"""The time between reports until the peer has answered, and while closing. On a slow path it is a
quarter of the round trip instead, so that closing sessions do not feed an overload."""

HARMFUL_PAUSE = 0.5
"""From this share of the deadline on, a pause of this machine takes the blame for misses."""

ABILITIES = Flags.ACKS
"""Every report says what this end can do."""

_OF_THE_CODE = MEDIA, RESENT


class Stream:
    sends = hears = True
    """Each end of a one-way session does only one of the two."""

    def __init__(
        self,
        terms: Terms,
        options: Options,
        room: int,
        counters: Counters,
        now: float,
        ticket: Ticket | None = None,
    ) -> None:
        """It starts with one path. If that has a ticket, more may be added."""
        self.terms, self.counters, self.bonded = terms, counters, bool(ticket)
        self.sender = Sender(terms, options, room, counters, ticket, now)
        self._scheduler = self.sender.scheduler
        self.memory = Account(options.pool, table_size(terms), terms.deadline, counters, now)
        self.memory.holders.append(self.sender.holdings)
        self.receiver = Receiver(terms, counters, self.memory)
        self.receiver.add_path(ticket)
        self.closing: Closing | None = None
        self.outcome: SessionClosedError | None = None
        """Set when the session is over."""
        self.greetings = Greetings(options.greeting)
        self._first_release: FirstRelease | None = None
        self._introduced = self.bonded  # whether it is known which release the peer is
        self.unheard_for = 0.0
        """For how long the peer had heard nothing of this end, as of its latest report."""
        self.peer_findings = Findings()
        """Why this end's messages missed, as the peer last reported."""
        self._idle_timeout = options.idle_timeout
        self._peer, self._peer_flags = Totals(), Flags(0)
        self._echo: int | None = None
        self._opened_at = self._heard_at = self._report_at = self._polled_at = now
        self._reset_since = -inf  # when the peer was last heard, as of its latest RESET
        self._idle_until = -inf  # no chore is due before; minus infinity makes it look again

    @property
    def rtt(self) -> float | None:
        return self.sender.rtt

    @property
    def peer_is_old(self) -> bool:
        """Whether it has turned out to be of the first release."""
        return bool(self._first_release)

    def silent_for(self, now: float) -> float:
        """Seconds since the peer was last heard."""
        return now - self._heard_at

    def add_path(self, ticket: Ticket, room: int, now: float) -> None:
        """It takes the place of any other of its number."""
        self.sender.add_path(ticket, room, now)
        self.receiver.add_path(ticket)
        self._idle_until = -inf

    def wait_for(self, length: int, now: float, priority: int = 0) -> float:
        """Seconds until there may be room for a message of this length; zero if there is."""
        return 0 if self.closing or self.outcome else self.sender.wait_for(length, now, priority)

    def takes_at_once(self, messages: list[bytes], now: float) -> bool:
        """If not, they need `wait_for` and `send` one by one."""
        return not (self.closing or self.outcome) and self.sender.takes_at_once(messages, now)

    def send(
        self,
        messages: list[bytes],
        now: float,
        channel: Channel = MAIN,
        waited: float = 0,
        age: float = 0,
    ) -> None:
        """Any other channel than the first needs a peer that has confirmed our greeting.

        The messages have `waited` so long for their turn, as behind other sessions. They had
        that `age` when they were read. Those that can no longer be on time are dropped.
        """
        if self.closing or self.outcome:
            raise self.error()
        self.sender.send(messages, channel, waited, age, now)

    def paused(self, pause: Spell, overflowed: bool) -> None:
        """This machine read nothing for so long, and a socket may have `overflowed` meanwhile."""
        if overflowed or pause.figure > HARMFUL_PAUSE * self.terms.deadline:
            self.sender.troubles.paused(pause)
            self.receiver.inquest.paused(pause)

    def receive(self, path: NetworkPath, inlet: Inlet, run: Run, stamp: int, now: float) -> None:
        """Take packets that the carrier has checked. Raises BadPacketError.

        A run of several must be newer than all packets so far. A kind that is not known here only
        shows that the peer is there.
        """
        kind, first, bodies = run
        receiver = self.receiver
        gap = receiver.admit(inlet, run, stamp, now)
        if self.outcome:
            return
        self._heard_at, self._echo = now, stamp
        transit = inlet.clock.observe(stamp, now)
        if self._first_release:
            self._first_release.receive(run, gap, transit, now)
        else:
            inlet.acknowledge(run, transit, now)
        if inlet.acknowledger.wake_at < self._idle_until:
            self._idle_until = inlet.acknowledger.wake_at
        if kind in _OF_THE_CODE:
            receiver.receive(inlet, bodies, kind == RESENT, now)
        elif kind == PIECE:
            receiver.take_piece(inlet, first, bodies[0], now)
        if receiver.delivery.wake_at < self._idle_until:
            self._idle_until = receiver.delivery.wake_at
        receiver.witness(inlet, gap, transit, now)
        if inlet.counters.tapes:
            inlet.tape_arrivals(len(bodies), path.ledger.size_of(bodies), transit, now)
        if kind == ACK:
            self.sender.take_ack(path, bodies[0], stamp, now)
        elif kind == REPORT:
            self._idle_until = -inf
            self._take_report(inlet, Report.unpack(bodies[0]), stamp, now)

    def poll(self, now: float) -> None:
        """Do what is due. The packets to send are then in each path's `outgoing`."""
        self._polled_at = now
        if self._scheduler.wake_at <= now and not self.outcome:
            self._scheduler.poll(now)
        if self._idle_until <= now:
            self._do_chores(now)
            if not (self.closing or self.outcome or self._first_release):  # any event may matter
                self._idle_until = self._chores_at()

    @property
    def wake_at(self) -> float:
        if self.outcome:
            return self._report_at
        chores_at = self._chores_at() if self._idle_until == -inf else self._idle_until
        return chores_at if chores_at < self._scheduler.wake_at else self._scheduler.wake_at

    def close(self) -> None:
        self.closing, self._idle_until = self.closing or Closing(self.terms.deadline), -inf

    def lose(self, reason: str, now: float) -> None:
        """End at once. That is no loss if all messages were accounted for."""
        if self.outcome:
            return
        clean = self.settled
        self.receiver.finish(now)
        self.memory.close(self.receiver.inbox)
        self._report_at, self._idle_until = now, -inf
        self.outcome = (
            SessionClosedError("the session is closed") if clean else SessionLostError(reason)
        )

    def take_reset(self, came_at: float) -> None:
        """Anyone on the path can forge a RESET, so it counts only if the peer stays silent."""
        if came_at >= self._heard_at:
            self._reset_since, self._idle_until = self._heard_at, -inf

    @property
    def settled(self) -> bool:
        return Flags.FINISHED in self._peer_flags and self.receiver.delivery.next >= self._peer.sent

    @property
    def drained(self) -> bool:
        """Whether no more messages will be delivered."""
        return bool(self.outcome or (self.closing and self.settled))

    def error(self) -> SessionClosedError:
        """A fresh exception that says why there are no more messages."""
        outcome = self.outcome or SessionClosedError("the session is closed")
        return type(outcome)(*outcome.args)

    def stats(self) -> Stats:
        counters = self.counters
        return Stats(
            **vars(counters.totals(self.sender.burst)),
            peer=self._peer,
            rtt=self.rtt,
            usable_rate=self.sender.usable_rate,
            packets_lost=counters.packets_lost,
            rejected=dict(counters.rejected),
            dropped=dict(counters.dropped),
            paths=self.path_stats(),
            causes=counters.findings().counts(),
            peer_causes=self.peer_findings.counts(),
        )

    def path_stats(self) -> tuple[PathStats, ...]:
        counted, paths = sorted(self.counters.paths.items()), self.sender.paths
        total = sum(each.size for _, each in counted)
        usable = self.sender.usable_rates
        return tuple(
            each.snapshot(number, *self._standing_of(paths.get(number)), usable.get(number), total)
            for number, each in counted
        )

    def _standing_of(self, path: NetworkPath | None) -> tuple[State, float | None]:
        """As of the last poll, which is at most a second ago."""
        if not path or not (inlet := self.receiver.inlets.get(path.number)):
            return "down", None
        now = self._heard_at if self.closing else self._polled_at  # the peer may have finished
        if path.presence.has_failed(now) if self.bonded else now > self._heard_at + 2 * KEEP_ALIVE:
            return "down", None
        active = max(path.carried_at, inlet.carried_at) > now - KEEP_ALIVE
        return "active" if active else "idle", path.model.rtt

    @property
    def _lost_at(self) -> float:
        if self._reset_since == self._heard_at:
            return self._heard_at + (0 if self.settled else RESET_SILENCE)
        return self._heard_at + self._idle_timeout

    def _do_chores(self, now: float) -> None:
        """All that waits for a time, but for the sending of messages and repairs."""
        sender, receiver = self.sender, self.receiver
        if not self.outcome:
            if receiver.delivery.wake_at <= now:
                receiver.delivery.advance(now)
            if self._first_release:
                self._first_release.poll(now)
            else:
                for number, inlet in receiver.inlets.items():
                    if ack := inlet.acknowledger.poll(now):
                        sender.tell(sender.paths[number], ACK, ack, now)
            if now >= self._lost_at:
                self.lose(self._why_lost(), now)
            elif self.closing:
                self._go_on_closing(self.closing, now)
        if self._report_at <= now:
            self._tidy(now)
            report = self._report(now)
            for path in sender.paths_for_report(bool(self.closing or self.outcome), now):
                sender.tell(path, REPORT, report, now)

    def _chores_at(self) -> float:
        times = [self.receiver.delivery.wake_at, self._report_at, self._lost_at]
        if self.closing:
            times.append(self.closing.wake_at)
        if self._first_release:
            times.append(self._first_release.wake_at)
        else:
            for inlet in self.receiver.inlets.values():
                times.append(inlet.acknowledger.wake_at)
        return min(times)

    def _why_lost(self) -> str:
        if self._reset_since == self._heard_at:
            return "the server no longer knows the session: it has restarted"
        return f"nothing came from the peer for {format_time(self._idle_timeout)}"

    def _tidy(self, now: float) -> None:
        self.receiver.tidy(now)
        self.memory.audit(now)
        if self.memory.evicted:
            self.lose("the server is at its limit of memory", now)
        for each in self.counters.paths.values():
            each.sample(now)

    def _pause(self, finished: bool, now: float) -> float:
        """Until the next report."""
        unanswered = self.rtt is None or self.greetings.owed
        if finished or (unanswered and now < self._opened_at + KEEP_ALIVE):
            return min(max(URGENT, (self.rtt or 0) / 4), KEEP_ALIVE)
        return KEEP_ALIVE

    def _report(self, now: float) -> bytes:
        flags = self.closing.flags if self.closing else Flags(0)
        self._report_at = inf if self.outcome else now + self._pause(Flags.FINISHED in flags, now)
        flags |= Flags.GONE * bool(self.outcome) | Flags.ECHO * (self._echo is not None)
        totals = self.counters.totals(self.sender.burst)
        flags |= ABILITIES | self.greetings.flags
        if Flags.SETTLED in flags:
            self.receiver.inquest.conclude()
        diagnosis = Diagnosis(
            self.counters.findings(), shifted(self.sender.troubles.recent(now), -now)
        )
        extension = self.greetings.owed, self.sender.numbering.further, diagnosis
        return Report(flags, self._echo or 0, now - self._heard_at, totals, *extension).pack()

    def _take_report(self, inlet: Inlet, report: Report, stamp: int, now: float) -> None:
        if report.totals.sent > self.receiver.delivery.next + MASK // 2:
            raise BadPacketError("malformed")
        if self.greetings.take(report):
            self.sender.numbering.open_channels()
            self.receiver.delivery.split = True
        self.receiver.inbox.discards = self.greetings.from_a_probe
        if not self._introduced:
            self._introduced = True
            if Flags.ACKS in report.flags:
                self.sender.search_size(now)
                inlet.acknowledger.alert(now)
            else:
                self._first_release = FirstRelease(self.terms, self.sender, inlet, now)
                self.receiver.delivery.expect_late_repairs()
        if Flags.ECHO in report.flags and not self.bonded:  # else the echo took any path
            self.sender.take_rtt(unwrap(int(now * 1e6) - report.echo, 0) / 1e6 - report.held)
            inlet.acknowledger.resends_help = (
                self.terms.adaptive and (self.rtt or 0) < self.terms.deadline
            )
        self._take_totals(inlet, report, stamp, now)

    def _take_totals(self, inlet: Inlet, report: Report, stamp: int, now: float) -> None:
        if report.totals.wire_bytes < self._peer.wire_bytes:
            return  # overtaken by a later one
        self._peer, self._peer_flags, self.unheard_for = report.totals, report.flags, report.held
        self.receiver.covered = report.totals.burst
        self.receiver.announce(inlet, report.counts, stamp, now)
        self.peer_findings, spells = report.diagnosis
        origin = inlet.clock.earliest_arrival(stamp, now)
        self.receiver.inquest.hear(shifted(spells, origin), origin)
        if Flags.GONE in report.flags:
            self.lose("the peer broke off the session", now)
            self._report_at = inf
        elif Flags.FINISHED in report.flags:
            self.close()

    def _go_on_closing(self, closing: Closing, now: float) -> None:
        before = closing.flags
        over = closing.advance(
            self.sender.done_at(),
            self.settled,
            self._peer_flags,
            self._heard_at,
            self.rtt or 0,
            now,
        )
        if closing.flags != before:
            self._report_at = now
        if over:
            self.lose("the peer did not confirm the close", now)
