"""The server's end of a UDP session."""

from math import inf
from secrets import token_bytes

from ...inputs.address import Path
from ...session import handshake
from ...session.carrier import Batch
from ...session.errors import ConnectError
from ...session.stats.counters import Counters
from ...session.stream import Stream
from ...session.terms.options import Options
from ...session.terms.terms import Terms
from ...session.wire.packets import BadPacketError, Run
from . import wire
from .link import Link, room
from .seal import seals
from .wire import Handshake

CHALLENGE_EVERY = 0.05


class UdpAccepted:
    """Opens on the client's first sealed packet, so nothing is sent that it could not read."""

    def __init__(
        self, hello: Handshake, terms: Terms, options: Options, path: Path, now: float
    ) -> None:
        self.hello, self.path = hello, path
        self.stream: Stream | None = None
        self.failure: ConnectError | None = None
        self._terms, self._options = terms, options
        self._counters = Counters()
        nonce = token_bytes(wire.NONCE_SIZE)
        incoming, outgoing = seals(options.key, hello.nonce + nonce)
        self._link = Link(hello.session, outgoing, incoming, self._counters)
        self._room = room(terms.mtu, options)
        welcome = handshake.welcome(terms, options, hello.binding + nonce)
        self._welcome = hello.answer(handshake.WELCOME, nonce + welcome)
        self._give_up_at = now + handshake.CONFIRM_TIMEOUT
        self._replies: list[Batch] = []
        self._challenge: tuple[bytes, Path] | None = None
        self._challenge_at = -inf

    def greet(self, path: Path) -> None:
        """Answer a HELLO, perhaps a repeated one, from a proven address."""
        if self.stream:
            self._counters.rejected["duplicate"] += 1
        else:
            self.path, self._replies = path, [([self._welcome], path)]

    def receive(self, packets: list[bytes], path: Path, now: float) -> None:
        newest = self.stream.newest if self.stream else -1
        for run, stamp in self._link.open(packets, newest):
            if not self.stream:
                self.stream = Stream(self._terms, self._options, self._room, self._counters, now)
            try:
                self.stream.receive(run, stamp, now)
            except BadPacketError as bad:
                self._counters.rejected[bad.args[0]] += 1
                continue
            if path != self.path or self._challenge:
                self._follow(self.stream, run, path, now)

    def poll(self, now: float) -> list[Batch]:
        batches, self._replies = self._replies, []
        if self.stream:
            batches += self._link.seal(self.stream.poll(now), self.path, now)
        elif now >= self._give_up_at:
            self.failure = ConnectError("the client did not finish the handshake")
        return batches

    @property
    def wake_at(self) -> float:
        if self.stream:
            return self.stream.wake_at
        return inf if self.failure else self._give_up_at

    def _follow(self, stream: Stream, run: Run, path: Path, now: float) -> None:
        """Replies move to a new address only when the client has answered from there."""
        kind, first, bodies = run
        newest = first + len(bodies) > stream.newest
        if kind == wire.RESPONSE and self._challenge == (bodies[0], path):
            self.path, self._challenge = path, None
        elif newest and path != self.path and len(bodies[0]) >= wire.CHALLENGE_SIZE:
            self._challenge_path(stream, path, now)

    def _challenge_path(self, stream: Stream, path: Path, now: float) -> None:
        if now < self._challenge_at + CHALLENGE_EVERY:
            return
        if not self._challenge or self._challenge[1] != path:
            self._challenge = token_bytes(wire.CHALLENGE_SIZE), path
        self._challenge_at = now
        challenge = stream.sender.number(wire.CHALLENGE, self._challenge[0], now)
        self._replies += self._link.seal([challenge], path, now)
