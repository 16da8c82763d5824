"""Opens and closes a session's two shortcuts.

A wake-up finds the processor's caches cold, and Python then runs at a fraction of its speed. So
while nothing is to be decided, packets pass through a shortcut, which keeps a journal. The session
catches up with that before it does anything else, at the latest with the next acknowledgement. It
then goes through many packets at once, with warm caches.
"""

from collections.abc import Callable
from math import inf
from typing import NamedTuple, Protocol

from ..bonding.client import ClientBond
from ..bonding.server import ServerBond
from ..carriers.udp.accepted import UdpAccepted
from ..carriers.udp.client import UdpClient
from ..carriers.udp.link import Link
from ..inputs.address import Path, header_size
from ..session.receiving.arrivals import Arrivals
from ..session.receiving.leeway import leeway_of
from ..session.strand import Strand
from ..session.wire.channels import Channel
from .dispatcher import Dispatcher, Wake
from .forwarder import Forwarder

Shortcut = Callable[[list[bytes], float], bool]
"""Is offered packets and the time, and says whether it took them."""


class Socket(Protocol):
    shortcuts: dict[Path, Shortcut]
    """By sender."""

    def send(self, packets: list[bytes], path: Path) -> None: ...


class Program(NamedTuple):
    """A local one, whose datagrams travel as messages that start with the tag."""

    socket: Socket
    path: Path
    tag: bytes


class _Wire(NamedTuple):
    """A path of the session over plain UDP."""

    socket: Socket
    path: Path
    link: Link
    strand: Strand

    def size(self, shortcut: Forwarder | Dispatcher) -> int:
        return shortcut.size + shortcut.packets * header_size(self.path.remote[0])


class Express:
    def __init__(
        self, bond: ClientBond | ServerBond, socket_for: Callable[[Path], Socket | None]
    ) -> None:
        assert bond.stream
        self._bond, self._stream, self._socket_for = bond, bond.stream, socket_for
        self._forwarding: tuple[Forwarder, _Wire, Path] | None = None
        self._dispatching: tuple[Dispatcher, _Wire, Program, Channel, Wake] | None = None

    def forward(self, program: Program, now: float) -> None:
        """Call this after a poll, once the inbox is empty. It may decline."""
        stream, receiver = self._stream, self._stream.receiver
        if not (self._is_steady and (leeway := leeway_of(receiver, stream.terms, now))):
            return
        if receiver.carrier and (wire := self._wire(receiver.carrier.arrivals)):
            socket, path, tag = program
            forwarder = Forwarder(leeway, tag, wire.link.peek, socket.send, path)
            peer = Path(wire.path.remote, wire.path.local)  # as the socket knows it
            wire.socket.shortcuts[peer] = forwarder.take
            self._forwarding, stream.catch_up = (forwarder, wire, peer), self.catch_up

    def dispatch(self, program: Program, channel: Channel, wake: Wake, now: float) -> None:
        """Call this after a poll. It may decline. `wake` sets when to poll; infinity is never."""
        stream, sender = self._stream, self._stream.sender
        if not (sender.permits and self._is_steady):
            return
        if not (wire := self._wire(stream.receiver.inlets[0].arrivals)):
            return
        if permit := sender.permits.issue(channel, sender.uncut_size, now):
            way_out = wire.link.packets, wire.socket.send, wire.path
            dispatcher = Dispatcher(permit, program.tag, *way_out, wake)
            program.socket.shortcuts[program.path] = dispatcher.take
            self._dispatching = dispatcher, wire, program, channel, wake
            stream.catch_up = self.catch_up
            wake(permit.coder.wake_at)

    def catch_up(self) -> None:
        """Close both shortcuts, and give the session their journals."""
        stream, dispatching, forwarding = self._stream, self._dispatching, self._forwarding
        stream.catch_up = self._dispatching = self._forwarding = None
        if dispatching and stream.sender.permits:
            dispatcher, wire, program, channel, wake = dispatching
            program.socket.shortcuts.pop(program.path, None)
            wake(inf)
            stream.sender.permits.redeem(dispatcher.journal, channel)
            stream.counters.wire_bytes += (size := wire.size(dispatcher))
            wire.strand.counters.sent_bytes += size
        if forwarding:
            forwarder, wire, peer = forwarding
            wire.socket.shortcuts.pop(peer, None)
            if forwarder.packets:
                stream.receiver.delivery.passed_on(forwarder.messages)
                wire.strand.replay(forwarder.journal)
                wire.strand.counters.received_bytes += wire.size(forwarder)

    @property
    def _is_steady(self) -> bool:
        stream = self._stream
        return not (stream.closing or stream.outcome or stream.peer_is_old)

    def _wire(self, arrivals: Arrivals) -> _Wire | None:
        for leg in self._bond.legs:
            if not (isinstance(leg, (UdpAccepted, UdpClient)) and leg.link and leg.strand):
                continue
            if leg.strand.arrivals is arrivals and not leg.strand.gone:
                socket = self._socket_for(leg.path)
                return _Wire(socket, leg.path, leg.link, leg.strand) if socket else None
        return None
