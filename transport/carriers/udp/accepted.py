"""The server's end of a UDP session."""

from math import inf
from secrets import token_bytes

from ...bonding.leg import Hub
from ...inputs.address import Path, wire_size
from ...session import handshake
from ...session.carrier import Batch
from ...session.errors import ConnectError
from ...session.handshake import Offer, Welcome
from ...session.strand import Strand
from ...session.terms.options import Options
from ...session.wire.packets import BadPacketError, Run
from . import wire
from .link import Link, room
from .seal import seals
from .wire import Handshake

CHALLENGE_EVERY = 0.05


class UdpAccepted:
    """Opens on the client's first sealed packet, so nothing is sent that it could not read."""

    def __init__(
        self, hello: Handshake, offer: Offer, options: Options, hub: Hub, path: Path, now: float
    ) -> None:
        self.hello, self.path = hello, path
        self.strand: Strand | None = None
        self.failure: ConnectError | None = None
        self._offer, self._options, self._hub = offer, options, hub
        self._rejected = hub.counters.rejected
        nonce = token_bytes(wire.NONCE_SIZE)
        incoming, outgoing = seals(options.key, hello.nonce + nonce)
        self.link = Link(hello.session, outgoing, incoming, hub.counters)
        welcome = Welcome(offer.terms, hub.mark)
        body = nonce + handshake.pack_welcome(welcome, options, hello.binding + nonce)
        self._welcome = hello.answer(handshake.WELCOME, body)
        self.wake_at = now + handshake.CONFIRM_TIMEOUT  # when to give up, until it has opened
        self._replies: list[Batch] = []
        self._challenge: tuple[bytes, Path] | None = None
        self._challenge_at = -inf
        # An answer is no longer than what drew it. But a bonded path may have only probes to send.
        self._least_to_challenge = 0 if offer.ticket else wire.CHALLENGE_SIZE

    def greet(self, path: Path) -> None:
        """Answer a HELLO, perhaps a repeated one, from a proven address."""
        if self.strand:
            self._rejected["duplicate"] += 1
        else:
            self.path, self._replies = path, [([self._welcome], path)]

    def receive(self, packets: list[bytes], path: Path, now: float) -> None:
        runs = self.link.open(packets, self.strand.newest if self.strand else -1)
        for run, stamp in runs:
            try:
                strand = self.strand or self._open(now)
                strand.receive(run, stamp, now)
            except BadPacketError as bad:
                self._rejected[bad.args[0]] += 1
                continue
            if path != self.path or self._challenge:
                self._follow(strand, run, path, now)
        if runs and self.strand:
            self.strand.counters.received_bytes += wire_size(packets, path)

    def poll(self, now: float) -> list[Batch]:
        batches, self._replies = self._replies, []
        if not (strand := self.strand):
            if now >= self.wake_at:
                self.failure = ConnectError("the client did not finish the handshake")
        elif strand.outgoing:
            batches.append(self.link.flush(strand, self.path, now))
        return batches

    def close(self, now: float) -> list[Batch]:
        return []

    def _open(self, now: float) -> Strand:
        (terms, ticket), options = self._offer, self._options
        self.strand = self._hub.attach(terms, options, ticket, room(terms.mtu, options), now)
        self.strand.counters.name = str(self.path.address)
        self.wake_at = inf
        return self.strand

    def _follow(self, strand: Strand, run: Run, path: Path, now: float) -> None:
        """Replies move to a new address only when the client has answered from there."""
        kind, first, bodies = run
        newest = first + len(bodies) > strand.newest
        if kind == wire.RESPONSE and self._challenge == (bodies[0], path):
            self.path, self._challenge, strand.counters.name = path, None, str(path.address)
        elif newest and path != self.path and len(bodies[0]) >= self._least_to_challenge:
            self._challenge_path(strand, path, now)

    def _challenge_path(self, strand: Strand, path: Path, now: float) -> None:
        if now < self._challenge_at + CHALLENGE_EVERY:
            return
        if not self._challenge or self._challenge[1] != path:
            self._challenge = token_bytes(wire.CHALLENGE_SIZE), path
        self._challenge_at = now
        challenge = wire.CHALLENGE, strand.number(), [self._challenge[0]]
        self._replies.append(self.link.counted(self.link.packets([challenge], now), strand, path))
