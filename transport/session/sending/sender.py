"""The sending half of a session: messages in, numbered packets out."""

from math import inf

from midaslink.fec.elastic.encoder import ElasticEncoder
from midaslink.fec.elastic.records import SOURCE, WHOLE
from midaslink.fec.wrap import MASK

from ..paths.ledger import Sent
from ..paths.path import NetworkPath
from ..paths.size import SizeSearch
from ..stats.counters import Counters
from ..terms.coding import check_size, covered_burst, encoder_for, framing, largest_message
from ..terms.options import Options
from ..terms.terms import IP_HEADERS, MIN_MTU, Terms
from ..wire.packets import ENVELOPE, LONGEST_PAUSE, Run, stamp
from .breaker import Breaker
from .budget import Budget
from .load import Load
from .outbox import Outbox
from .scheduler import Scheduler
from .steering import Steering
from .usable import UsableRate

_CODE_HEADERS = SOURCE.size + len(WHOLE) + ENVELOPE.size
_SOONEST = 0.001


class Sender:
    def __init__(
        self, terms: Terms, options: Options, room: int, counters: Counters, now: float
    ) -> None:
        """`room` is what the carrier leaves of the MTU."""
        self._terms, self._options, self._room, self._counters = terms, options, room, counters
        self.max_size = largest_message(terms, options, room)
        deadline, headers = terms.deadline, terms.mtu - room
        size = SizeSearch(MIN_MTU - headers, room, headers - IP_HEADERS)
        self.paths = [path := NetworkPath(deadline, size, framing(terms, room))]
        self.budget = Budget(terms.max_overhead, counters, now)
        self._outbox = Outbox(options.max_rate, headers, deadline, counters)
        self._coder = coder = encoder_for(terms, options, room)
        self._load = Load(framing(terms, room) + _CODE_HEADERS, deadline)
        self._steering: Steering | None = None
        if terms.adaptive and isinstance(coder, ElasticEncoder):
            self._steering = Steering(coder, deadline, self._load, self.budget, options.max_rate)
        self._scheduler = Scheduler(path, coder, self._steering, self._outbox, deadline, counters)
        self._backlog = self._scheduler.backlog
        self._breaker, self._usable = Breaker(path.model, now), UsableRate(path.model)
        self._last_sent = -inf

    @property
    def path(self) -> NetworkPath:
        """The first, which carries the reports and acknowledgements."""
        return self.paths[0]

    @property
    def wake_at(self) -> float:
        return self._scheduler.wake_at

    @property
    def burst(self) -> float:
        """The longest outage that forward protection covers now."""
        return self._steering.setting.burst if self._steering else covered_burst(self._terms)

    @property
    def room(self) -> int:
        """The longest body that every path is known to carry."""
        return min([path.size.room for path in self.paths])

    @property
    def rtt(self) -> float | None:
        return self.path.model.rtt

    @property
    def usable_rate(self) -> float | None:
        return self._usable.value

    @property
    def repair_bytes(self) -> int:
        return self._coder.repair_bytes + self._counters.resent_bytes

    def done_at(self) -> float:
        """When nothing more will be owed for the messages so far, if that is known yet."""
        if self._scheduler.owes:
            return inf
        may_resend = self._steering and any(path.awaiting for path in self.paths)
        return self._last_sent + self._terms.deadline if may_resend else -inf

    def wait_for(self, length: int, now: float) -> float:
        """Seconds until there may be room for a message of this length; zero if there is."""
        if length > self.max_size:
            return 0  # `send` will refuse it
        if self._backlog.full:
            return max(self._backlog.expires_at - now, _SOONEST)
        ready_at = self._coder.ready_at(length, 1, now)
        return ready_at - now or self._outbox.wait(now, self._backlog.size)

    def takes_at_once(self, messages: list[bytes], now: float) -> bool:
        longest = max(map(len, messages))
        if longest > self.max_size or self._outbox.capped or self._backlog.full:
            return False
        return self._coder.ready_at(longest, len(messages), now) == now

    def send(self, messages: list[bytes], now: float) -> None:
        """Raises FrameTooLargeError, and then sends none of them."""
        counters, room = self._counters, self._room
        pause = (now - self._last_sent) / self._terms.deadline
        sent_at, pause = stamp(now), int(LONGEST_PAUSE * min(pause, 1))
        frames, packets, size = [], 0, 0
        for sequence, data in enumerate(messages, counters.sent):
            if len(data) > self.max_size:
                check_size(len(data), self._terms, self._options, self._room)
            frames.append(ENVELOPE.pack(sequence & MASK, sent_at, pause) + data)
            packets += 1 + len(data) // room
            size += len(data)
            pause = 0
        self._last_sent = now
        counters.sent += len(messages)
        self._load.add(packets, size, now)
        self._scheduler.add(frames, now)

    def poll(self, now: float) -> list[Run]:
        return self._scheduler.poll(now) if self._scheduler.wake_at <= now else []

    def number(self, kind: int, body: bytes, now: float) -> Run:
        """A packet that leaves at once, though it counts against any rate cap."""
        self._outbox.charge(body, now)
        return kind, self.path.ledger.number(), [body]

    def at_its_cap(self, now: float) -> bool:
        return bool(self._outbox.wait(now))

    def block(self, blocked: bool) -> None:
        """A carrier says whether it can take nothing just now."""
        if blocked != self._outbox.blocked:
            self._outbox.blocked = blocked
            self._scheduler.stir()

    def search_size(self, now: float) -> None:
        self.path.size.start(now)
        self._scheduler.stir()

    def take_rtt(self, sample: float) -> None:
        self.path.model.take_rtt(sample)

    def take_ack(self, body: bytes, stamp: int, now: float) -> None:
        """Raises BadPacketError."""
        path, room = self.path, self.room
        lost = path.take_ack(body, stamp, now)
        if self.room != room and isinstance(self._coder, ElasticEncoder):
            self._coder.resize(self.room)
        self.review(lost, now)

    def review(self, lost: list[Sent], now: float) -> None:
        """The model has changed, and these packets have turned out to be lost."""
        self._scheduler.stir()
        if lost:
            self._scheduler.resend(lost, now)
        if self._steering:
            self._steering.yield_to_queue(self.path.model, now)
        self._breaker.review(bool(self._outbox.size), now)
        self._outbox.cap(min(self._options.max_rate or inf, self._breaker.cap))
        self._usable.review(self._load, now)
