"""One end of an open session, on any carrier: both halves, keep-alive, and the close.

Either end may start to close. An end is *finished* when it takes no more messages and has covered
the last, *settled* when it knows the outcome of all that a finished peer sent, and *informed* when
it has a settled peer's totals. The session is over when both ends are informed, or when a finished
end has waited too long to hear so.
"""

from math import inf

from midaslink.fec.units import format_time
from midaslink.fec.wrap import unwrap

from ..errors import SessionClosedError, SessionLostError
from .options import Options
from .outbox import Outbox
from .receiver import Receiver
from .report import Report
from .sender import Sender
from .stats import Counters, Stats, Totals
from .terms import Terms
from .wire import MEDIA, REPORT, BadPacketError, Flags

KEEP_ALIVE = 1.0
RESET_SILENCE = 1.5 * KEEP_ALIVE
URGENT = 0.04
"""The time between reports until the peer has answered, and while closing. On a slow path it is a
quarter of the round trip instead, so that closing sessions do not feed an overload."""

CLOSE_TIMEOUT = 3.0
"""How long a finished end waits for the peer, beyond two deadlines and two round trips."""

LINGER = 0.5
"""How long a settled end answers a peer that has fallen silent, beyond two round trips."""


class Stream:
    def __init__(
        self, terms: Terms, options: Options, room: int, counters: Counters, now: float
    ) -> None:
        self.terms, self.counters = terms, counters
        self.sender = Sender(terms, options, room, counters)
        self.outbox = Outbox(options.max_rate, terms.mtu - room, terms.deadline, counters)
        self.receiver = Receiver(terms, counters)
        self.closing = False
        self.outcome: SessionClosedError | None = None
        """Set when the session is over."""
        self.heard_at = now
        self.rtt: float | None = None
        self._idle_timeout = options.idle_timeout
        self._reset_since = -inf  # when the peer was last heard, as of its latest RESET
        self._peer, self._peer_flags = Totals(), Flags(0)
        self._echo: int | None = None
        self._opened_at = self._report_at = now
        self._reported = Flags(0)
        self._close_by = self._give_up_at = inf

    def wait_for(self, length: int, now: float) -> float:
        """Seconds until there may be room for a message of this length; zero if there is."""
        if self.closing or self.outcome or length > self.sender.max_size:
            return 0  # `send` will say why not
        return max(self.sender.coder.ready_at(length, now) - now, self.outbox.wait(now))

    def send(self, data: bytes, now: float) -> None:
        if self.closing or self.outcome:
            raise self.error()
        self.outbox.put(self.sender.send(data, now), now)

    def receive(self, kind: int, stamp: int, body: bytes, now: float) -> None:
        """Take a packet that the carrier has checked. Raises BadPacketError."""
        if self.outcome:
            return
        self.heard_at, self._echo = now, stamp
        self.receiver.clock.observe(stamp, now)
        if kind == MEDIA:
            self.receiver.receive(body, now)
        elif kind == REPORT:
            self._take_report(Report.unpack(body), stamp, now)
        else:
            raise BadPacketError("malformed")

    def poll(self, now: float) -> list[tuple[int, bytes]]:
        """Do what is due. Returns the kind and body of each packet to send."""
        if not self.outcome:
            if self.sender.coder.wake_at <= now:
                self.outbox.put(self.sender.coder.poll(now), now)
            if self.receiver.delivery.wake_at <= now:
                self.receiver.delivery.advance(now)
        packets = [(MEDIA, body) for body in self.outbox.take(now)]
        if now >= self._lost_at:
            self.lose(
                "the server no longer knows the session: it has restarted"
                if self._reset_since == self.heard_at
                else f"nothing came from the peer for {format_time(self._idle_timeout)}",
                now,
            )
        elif self.closing and not self.outcome:
            self._go_on_closing(now)
        if self._report_at <= now:
            packets.append((REPORT, self._report(now)))
            self.outbox.charge(packets[-1][1], now)
            self.receiver.tidy(now)
        return packets

    @property
    def wake_at(self) -> float:
        if self.outcome:
            return self._report_at
        return min(
            self.sender.coder.wake_at,
            self.receiver.delivery.wake_at,
            self._report_at,
            self._give_up_at,
            self._lost_at,
            self.outbox.wake_at,
        )

    @property
    def _lost_at(self) -> float:
        if self._reset_since == self.heard_at:
            return self.heard_at + (0 if self.settled else RESET_SILENCE)
        return self.heard_at + self._idle_timeout

    def take_reset(self) -> None:
        """Anyone on the path can forge a RESET, so it counts only if the peer stays silent."""
        self._reset_since = self.heard_at

    def close(self) -> None:
        self.closing = True

    def lose(self, reason: str, now: float) -> None:
        """End at once. That is no loss if all messages were accounted for."""
        if not self.outcome:
            self._end(None if self.settled else reason, now)

    @property
    def settled(self) -> bool:
        return Flags.FINISHED in self._peer_flags and self.receiver.delivery.next >= self._peer.sent

    def error(self) -> SessionClosedError:
        """A fresh exception that says why there are no more messages."""
        outcome = self.outcome or SessionClosedError("the session is closed")
        return type(outcome)(*outcome.args)

    def stats(self) -> Stats:
        counters = self.counters
        return Stats(
            **vars(counters.totals()),
            peer=self._peer,
            rtt=self.rtt,
            packets_lost=counters.packets_lost,
            rejected=dict(counters.rejected),
            dropped=dict(counters.dropped),
        )

    def _flags(self) -> Flags:
        finished = self.closing and self.sender.coder.wake_at == inf and not self.outbox
        return Flags(
            Flags.FINISHED * finished
            | Flags.SETTLED * self.settled
            | Flags.INFORMED * (Flags.SETTLED in self._peer_flags)
            | Flags.GONE * bool(self.outcome)
        )

    def _report(self, now: float) -> bytes:
        flags = self._reported = self._flags()
        unanswered = self.rtt is None and now < self._opened_at + KEEP_ALIVE
        pause = KEEP_ALIVE
        if unanswered or Flags.FINISHED in flags:
            pause = min(max(URGENT, (self.rtt or 0) / 4), pause)
        self._report_at = inf if self.outcome else now + pause
        if self._echo is not None:
            flags |= Flags.ECHO
        return Report(flags, self._echo or 0, now - self.heard_at, self.counters.totals()).pack()

    def _take_report(self, report: Report, stamp: int, now: float) -> None:
        if Flags.ECHO in report.flags:
            sample = max(unwrap(int(now * 1e6) - report.echo, 0) / 1e6 - report.held, 0)
            self.rtt = sample if self.rtt is None else self.rtt + (sample - self.rtt) / 4
        if report.totals.wire_bytes < self._peer.wire_bytes:
            return  # overtaken by a later one
        self._peer, self._peer_flags = report.totals, report.flags
        origin = self.receiver.clock.earliest_arrival(stamp, now)
        self.receiver.delivery.announce(report.totals.sent, origin, now)
        if Flags.GONE in report.flags:
            self.lose("the peer broke off the session", now)
            self._report_at = inf
        elif Flags.FINISHED in report.flags:
            self.closing = True

    def _go_on_closing(self, now: float) -> None:
        flags = self._flags()
        if flags != self._reported:
            self._report_at = now
        if Flags.FINISHED not in flags:
            return
        rtt = self.rtt or 0
        self._close_by = min(self._close_by, now + CLOSE_TIMEOUT + 2 * (self.terms.deadline + rtt))
        linger = LINGER + 2 * rtt if self.settled else inf
        self._give_up_at = min(self._close_by, self.heard_at + linger)
        if Flags.INFORMED in flags & self._peer_flags or now >= self._give_up_at:
            self.lose("the peer did not confirm the close", now)

    def _end(self, problem: str | None, now: float) -> None:
        self.receiver.delivery.advance(now, ending=True)
        self._report_at = now
        self.outcome = (
            SessionLostError(problem) if problem else SessionClosedError("the session is closed")
        )
