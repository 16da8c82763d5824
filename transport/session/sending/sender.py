"""The sending half of a session: messages in, numbered packets out."""

from math import inf

from midaslink.fec.elastic.encoder import ElasticEncoder
from midaslink.fec.elastic.records import REPAIR_OVERHEAD, SOURCE, WHOLE
from midaslink.fec.wrap import unwrap

from ...native.lengths import longest, size_of
from ..paths.ledger import Sent
from ..paths.path import NetworkPath
from ..paths.size import SizeSearch
from ..routing.bonded import BondedRouting
from ..routing.route import Routing
from ..stats.counters import Counters
from ..stats.spells import Spell
from ..terms.coding import check_size, covered_burst, encoder_for, framing, largest_message
from ..terms.options import Options
from ..terms.terms import IP_HEADERS, MIN_MTU, Terms
from ..wire.channels import Channel
from ..wire.envelopes import ENVELOPE
from ..wire.ticket import Ticket
from .backlog import Backlog
from .breaker import Breaker
from .budget import Budget
from .holdings import Holdings
from .load import Load
from .numbering import Numbering
from .outbox import Outbox
from .scheduler import Scheduler
from .steering import Steering
from .troubles import MEMORY, Troubles
from .usable import UsableRate

_CODE_HEADERS = SOURCE.size + len(WHOLE) + ENVELOPE.size
_UNCUT = REPAIR_OVERHEAD + len(WHOLE) + ENVELOPE.size
_SOONEST = 0.001


class Sender:
    def __init__(
        self,
        terms: Terms,
        options: Options,
        room: int,
        counters: Counters,
        ticket: Ticket | None,
        now: float,
    ) -> None:
        """`room` is what the carrier leaves of the MTU. The ticket is that of the first path."""
        self._terms, self._options, self._room, self._counters = terms, options, room, counters
        self.max_size = largest_message(terms, options, room)
        deadline, paced = terms.deadline, terms.adaptive
        self._load = load = Load(framing(terms, room) + _CODE_HEADERS, deadline)
        first = self._new_path(ticket, room, now)
        self._routing = routing = (
            BondedRouting(first, paced, deadline, load.source_rate)
            if ticket
            else Routing(first, paced)
        )
        self.paths, self._group = routing.paths, routing.group
        self.budget = budget = Budget(terms.max_overhead, counters, now)
        self._backlog = Backlog(deadline, counters, one_path=not ticket)
        self._outbox = Outbox(options.max_rate, terms.mtu, terms.mtu - room, deadline, counters)
        self._coder = coder = encoder_for(terms, options, room)
        self.holdings = Holdings(self.paths, coder, self._backlog, self._outbox)
        self._steering: Steering | None = None
        if paced and isinstance(coder, ElasticEncoder):
            self._steering = Steering(coder, routing, terms, load, budget, options.max_rate)
        self.scheduler = Scheduler(
            routing, coder, self._steering, self._backlog, self._outbox, deadline, counters
        )
        self._breaker, self._usable = Breaker(self._group, now), UsableRate(self._group)
        self._code_rate = float(terms.code.rate)
        self.numbering, self._cut_for = Numbering(deadline, counters), room
        self.uncut_size = room - _UNCUT if isinstance(coder, ElasticEncoder) else self.max_size
        """The longest message that the elastic code sends as one packet just now."""
        self._too_old = deadline - terms.guard
        self.troubles, self._overflowed_at = Troubles(deadline), -inf
        self._clock_offset = 0  # the peer's clock less ours, in microseconds

    @property
    def burst(self) -> float:
        """The longest outage that forward protection covers now."""
        return self._steering.setting.burst if self._steering else covered_burst(self._terms)

    @property
    def rtt(self) -> float | None:
        return self._group.lead.model.rtt

    @property
    def usable_rate(self) -> float | None:
        return self._usable.value

    @property
    def usable_rates(self) -> dict[int, float]:
        """By the number of the path."""
        return self._usable.by_path()

    @property
    def repair_bytes(self) -> int:
        return self._coder.repair_bytes + self._counters.resent_bytes

    @property
    def ranks(self) -> bool:
        """Whether messages wait here when the link is narrow, so that a priority can tell."""
        return bool(self._steering or self._options.max_rate)

    def done_at(self) -> float:
        """When nothing more will be owed for the messages so far, if that is known yet."""
        if self.scheduler.owes:
            return inf
        may_resend = self._steering and any(path.awaiting for path in self.paths.values())
        return self.numbering.last_sent + self._terms.deadline if may_resend else -inf

    def wait_for(self, length: int, now: float, priority: int) -> float:
        """Seconds until there may be room for a message of this length; zero if there is."""
        if length > self.max_size:
            return 0  # `send` will refuse it
        if self._backlog.full:
            return max(self._backlog.expires_at - now, _SOONEST)
        wait = self._coder.ready_at(length, 1, now) - now
        if wait or not self._outbox.capped:
            return wait
        wait = self._outbox.wait(now, self._backlog.size_ahead_of(priority), priority)
        if wait and (cap := self._options.max_rate):
            # A deadline alone sends repairs only into the room that is left.
            self._usable.meet_cap(cap * (1 if self._steering else self._code_rate), self._load)
        return wait

    def takes_at_once(self, messages: list[bytes], now: float) -> bool:
        length = longest(messages)
        if length > self.max_size or self._outbox.capped or self._backlog.full:
            return False
        return self._coder.ready_at(length, len(messages), now) == now

    def send(
        self, messages: list[bytes], channel: Channel, waited: float, age: float, now: float
    ) -> None:
        """Raises FrameTooLargeError, and then sends none of them."""
        room, packets, length = self._room, len(messages), longest(messages)
        if length > self.max_size:
            check_size(length, self._terms, self._options, room)
        if length >= room:
            packets += sum([len(data) // room for data in messages])
        born = now - age
        if age >= self._too_old:
            self.numbering.skip(len(messages), channel)
            self._counters.dropped["too_old"] += len(messages)
            self.troubles.paused(Spell(born, now, age))
            return
        self._load.add(packets, size_of(messages), now)
        if self._steering:  # a fixed code keeps its timing, so its deadline counts from here
            born -= waited
            self._steering.turn = waited
        self.scheduler.add(self.numbering.frames(messages, channel, born), channel, born, now)

    def tell(self, path: NetworkPath, kind: int, body: bytes, now: float) -> None:
        """Send a packet at once, though it counts against any rate cap."""
        if self._outbox.capped:
            self._outbox.charge(body, now)
        path.tell(kind, body, now)

    def paths_for_report(self, urgent: bool, now: float) -> list[NetworkPath]:
        return self._routing.paths_for_report(urgent, now)

    def has_room(self, now: float) -> bool:
        """For a source that can wait: whether it may send more, and neither queue nor lose any."""
        waiting = self._backlog.size or self._outbox.size
        return not waiting and any(path.is_easy(now) for path in self._group.paths)

    def spend(self, size: int, now: float) -> None:
        """Count bytes that the carrier adds of its own against any rate cap."""
        self._outbox.spend(size, now)

    def at_its_cap(self, now: float) -> bool:
        return bool(self._outbox.wait(now))

    def add_path(self, ticket: Ticket, room: int, now: float) -> None:
        """It takes the place of any other of its number."""
        assert isinstance(self._routing, BondedRouting)
        lost: list[Sent] = []
        if old := self.paths.get(ticket.number):
            self.remove_path(old, now)
            lost = self._routing.unrescued(old, list(old.ledger.open))
        self._routing.add(self._new_path(ticket, room, now))
        self.budget.add_path()
        self.scheduler.follow_paths()
        self.scheduler.resend(lost, now)

    def remove_path(self, path: NetworkPath, now: float) -> None:
        """It stays, as one that is silent, until its number is used again."""
        path.presence.leave(now)
        path.size.wake_at = inf
        self.block(path, False)
        self.scheduler.stir()

    def block(self, path: NetworkPath, blocked: bool) -> None:
        """A carrier says whether it can take nothing just now."""
        if blocked != path.blocked:
            path.blocked = blocked
            self._outbox.blocked = all(each.blocked for each in self.paths.values())
            self.scheduler.stir()

    def search_size(self, now: float) -> None:
        self._group.lead.size.start(now)
        self.scheduler.stir()

    def take_rtt(self, sample: float) -> None:
        self._group.lead.model.take_rtt(sample)

    def take_ack(self, path: NetworkPath, body: bytes, stamp: int, now: float) -> None:
        """Raises BadPacketError."""
        self._clock_offset = unwrap(stamp - int(now * 1e6), self._clock_offset)
        passed, overflowed = path.model.passed, path.model.overflowed
        lost = path.take_ack(body, now + self._clock_offset / 1e6, now)
        self.count_fates(path.model.passed - passed, path.model.overflowed - overflowed)
        if path.model.overflowed > overflowed:
            self._overflowed_at = now
        room = self._group.lead.size.room  # other paths take larger packets in pieces
        if room != self._cut_for and isinstance(self._coder, ElasticEncoder):
            self._coder.resize(room)
            self._cut_for, self.uncut_size = room, room - _UNCUT
        self.review(path, lost, now)

    def count_fates(self, passed: int, overflowed: int) -> None:
        self._breaker.count(passed, overflowed)

    def review(self, path: NetworkPath, lost: list[Sent], now: float) -> None:
        """The path's model has changed, and these packets have turned out to be lost."""
        self.scheduler.stir()
        if lost:
            self.scheduler.resend(self._routing.unrescued(path, lost), now)
        if self._steering:
            self._steering.yield_to_queue(now)
        self._breaker.review(bool(self._outbox.size), now)
        cap = min(self._options.max_rate or inf, self._breaker.cap)
        if (
            not self._steering
        ):  # it has no backlog, so the paths' own caps must hold the source back
            cap = min(cap, 8 * sum([each.allowance.rate for each in self._group.paths]))
        self._outbox.cap(cap)
        self._usable.review(self._load, now)
        full_at = max(self._group.full_at, self._overflowed_at)
        if full_at > now - MEMORY:
            share = 1 if self._steering else self._code_rate
            rate = self._usable.harmless(self._load, self._terms.deadline)
            self.troubles.full(full_at, path.model.delay + (path.model.rtt or 0), rate * share)

    def _new_path(self, ticket: Ticket | None, room: int, now: float) -> NetworkPath:
        terms, headers = self._terms, self._terms.mtu - room
        size = SizeSearch(MIN_MTU - headers, room, headers - IP_HEADERS)
        if ticket:
            size.start(now)
        counters = self._counters.paths[ticket.number if ticket else 0]
        return NetworkPath(terms.deadline, size, framing(terms, room), ticket, counters, now)
