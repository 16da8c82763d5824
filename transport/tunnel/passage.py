"""One session's part of a tunnel: what it takes from the entrances, and where its messages go.

Each of the peer's senders gets a socket here, so that replies find their way back.
"""

from collections import Counter
from collections.abc import Mapping
from math import inf
from time import monotonic
from typing import NamedTuple

from ..aio.conduit import Conduit
from ..aio.flows import Destination, Flows
from ..inputs.address import SocketAddress
from ..inputs.routes import Route
from ..native.lengths import longest
from ..session.stream import KEEP_ALIVE
from ..session.wire.channels import Channel
from .entrances import Entrances, at_the_edge, shifted
from .notices import Notices
from .pairing import Exit, Pairing
from .spout import Spout
from .tags import MAX_SENDERS, TAG_SIZE, by_tag, door_of

VANISHED, TRICKLE = 3 * KEEP_ALIVE, 0.1
"""A viewer that has been silent for so many seconds gets one datagram in so many, whose answer
brings the feed back. If it has restarted, its link would else carry the feed twice."""


class Premises(NamedTuple):
    """What all the sessions of a tunnel share."""

    serving: bool
    entrances: Entrances
    targets: Mapping[Route, SocketAddress]
    """The first address of each route that forwards to any."""
    spout: Spout | None
    notices: Notices


class Passage:
    def __init__(self, conduit: Conduit, pairing: Pairing, premises: Premises, host: str) -> None:
        self.conduit, self._host = conduit, host
        self._channels, self._exits = pairing.channels, pairing.exits
        self._serving, self._entrances, self._targets, self._spout, self._notices = premises
        self._flows = Flows(self._destination, self._reply, MAX_SENDERS)
        self._trickled_at = -inf

    @property
    def uncut_size(self) -> int:
        """The longest datagram that takes one packet."""
        return self.conduit.stream.sender.uncut_size - TAG_SIZE

    @property
    def sheds(self) -> bool:
        """Whether it has dropped messages for want of room."""
        return bool(self.conduit.dropped["backlog"] or self.conduit.dropped["full_queue"])

    def wants(self, door: int) -> bool:
        return door in self._channels

    def feed(self, door: int, messages: list[bytes], waited: float = 0, age: float = 0) -> None:
        if not (channel := self._channels.get(door)):
            return
        if self._serving and self.conduit.stream.silent_for(now := monotonic()) > VANISHED:
            messages = self._trickle(messages, now)
        if messages:
            self._send(messages, channel, waited, age)

    def take(self, messages: list[bytes]) -> None:
        """The peer's. A one-way sender also sends the routes that this end lacks."""
        for tag, datagrams in by_tag(messages):
            door = door_of(tag)
            if way_out := self._exits.get(door):
                self._forward(tag, way_out, datagrams)
            elif door in self._channels and not self._entrances.reply(tag, datagrams):
                self.conduit.dropped["unknown_flow"] += len(datagrams)

    def dropped(self) -> Counter[str]:
        """Any thread may ask."""
        return at_the_edge(self._flows.dropped())

    def redirect(self, route: Route) -> None:
        """The route has a new target."""
        self._flows.close(lambda tag: self._exits[door_of(tag)].route == route)

    def close(self) -> None:
        self._flows.close()
        if self._spout:
            self._spout.leave(self)
        del self.conduit  # the cycle through the flows would hold the whole session

    def _trickle(self, messages: list[bytes], now: float) -> list[bytes]:
        """Packets for a machine that has left our link wait in the socket that viewers share."""
        passing = []
        if now >= self._trickled_at + TRICKLE:
            self._trickled_at, passing = now, [] if self.conduit.clogged else messages[:1]
        self.conduit.dropped["silent_peer"] += len(messages) - len(passing)
        return passing

    def _forward(self, tag: bytes, way_out: Exit, datagrams: list[bytes]) -> None:
        if way_out.route in self._targets:
            self._flows.send(tag, datagrams)
        elif way_out.route.address:  # its name has not resolved yet
            self.conduit.dropped["no_socket"] += len(datagrams)
        elif self._spout and not self._spout.write(self, datagrams):
            self.conduit.dropped["pipe_busy"] += len(datagrams)
            self._notices.pipe_busy(self._host)

    def _destination(self, tag: bytes) -> Destination:
        route, offset, _ = self._exits[door_of(tag)]
        return Destination(shifted(self._targets[route], offset), route.group)

    def _reply(self, tag: bytes, datagrams: list[bytes], age: float) -> None:
        if self.conduit.stream.sends:
            messages = list(map(tag.__add__, datagrams))
            self._send(messages, self._exits[door_of(tag)].channel, 0, age)
        else:
            self.conduit.dropped["one_way"] += len(datagrams)

    def _send(self, messages: list[bytes], channel: Channel, waited: float, age: float) -> None:
        sender, length = self.conduit.stream.sender, longest(messages)
        if sender.uncut_size < length <= sender.max_size:
            self._notices.cut_up(length - TAG_SIZE, self.uncut_size)
        self.conduit.send(messages, channel, waited, age)
