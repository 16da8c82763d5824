"""Opens and closes a session's two shortcuts.

A wake-up finds the processor's caches cold, and Python then runs at a fraction of its speed. So
while nothing is to be decided, packets pass through a shortcut, which keeps a journal. The session
catches up with that before it does anything else, at the latest with the next acknowledgement. It
then goes through many packets at once, with warm caches.
"""

from collections.abc import Callable
from functools import partial
from math import inf
from typing import NamedTuple, Protocol

from ..bonding.client import ClientBond
from ..bonding.server import ServerBond
from ..carriers.udp.accepted import UdpAccepted
from ..carriers.udp.client import UdpClient
from ..carriers.udp.link import Link
from ..inputs.address import Path, header_size
from ..native.lengths import size_of
from ..session.receiving.leeway import leeway_of
from ..session.strand import Strand
from ..session.wire.channels import Channel
from .dispatcher import Dispatcher
from .forwarder import Forwarder, Send, Wake

Shortcut = Callable[[list[bytes], float], bool]
"""Is offered packets and the time, and says whether it took them."""


class Socket(Protocol):
    shortcuts: dict[Path, Shortcut]
    """By sender."""

    @property
    def send(self) -> Send: ...

    @property
    def crowded(self) -> bool: ...


class Program(NamedTuple):
    """A local one, whose datagrams travel as messages that start with the tag."""

    socket: Socket
    path: Path
    tag: bytes


class _Wire(NamedTuple):
    """A path of the session over plain UDP."""

    leg: UdpAccepted | UdpClient
    path: Path
    sender: Path
    """The same, as the socket knows it."""
    socket: Socket
    link: Link
    strand: Strand
    overhead: int
    """Of each packet."""


class _Forwarding(NamedTuple):
    forwarder: Forwarder
    wires: dict[int, _Wire]


class _Dispatching(NamedTuple):
    dispatcher: Dispatcher
    wire: _Wire
    program: Program
    channel: Channel
    wake_at: Wake


class Express:
    def __init__(
        self,
        bond: ClientBond | ServerBond,
        socket_for: Callable[[Path], Socket | None],
        wake_by: Wake,
    ) -> None:
        """`wake_by` has the session polled by that time at the latest."""
        assert bond.stream
        self._bond, self._stream = bond, bond.stream
        self._socket_for, self._wake_by = socket_for, wake_by
        self.may_dispatch = bool(bond.stream.sender.permits)
        """Whether the session is of a kind that ever lets another send for it."""
        self._wires: dict[int, _Wire] = {}  # by the number of their path
        self._forwarding: _Forwarding | None = None
        self._dispatching: _Dispatching | None = None

    def forward(self, program: Program, now: float) -> None:
        """Call this after a poll, once the inbox is empty. It may decline."""
        stream, (socket, path, tag) = self._stream, program
        leeway = leeway_of(stream.receiver, stream.terms, stream.bonded, tag, now)
        if not (leeway and self._is_steady):
            return
        wires = {number: wire for number in leeway.numbers if (wire := self._wire(number))}
        if not wires:  # as over QUIC
            return
        forwarder = Forwarder(leeway, tag, socket.send, path, self._wake_by)
        for number, wire in wires.items():
            wire.socket.shortcuts[wire.sender] = partial(forwarder.take, number, wire.link.peek)
        stream.receiver.delivery.latest.lend()
        self._forwarding, stream.catch_up = _Forwarding(forwarder, wires), self.catch_up

    def dispatch(self, program: Program, channel: Channel, wake_at: Wake, now: float) -> None:
        """Call this after a poll. It may decline. `wake_at` moves a timer that polls."""
        sender, wire = self._stream.sender, self._wire(0)
        if not (sender.permits and self._is_steady and wire) or wire.socket.crowded:
            return
        if not (permit := sender.permits.issue(channel, sender.uncut_size, now)):
            return
        seal, send = wire.link.packets, wire.socket.send
        dispatcher = Dispatcher(permit, program.tag, seal, send, wire.path, wake_at)
        program.socket.shortcuts[program.path] = dispatcher.take
        self._dispatching = _Dispatching(dispatcher, wire, program, channel, wake_at)
        self._stream.catch_up = self.catch_up
        wake_at(permit.coder.wake_at)

    def catch_up(self) -> None:
        """Close both shortcuts, and give the session their journals."""
        dispatching, forwarding = self._dispatching, self._forwarding
        self._stream.catch_up = self._dispatching = self._forwarding = None
        if dispatching:
            self._book(*dispatching)
        if forwarding:
            self._replay(*forwarding)

    @property
    def _is_steady(self) -> bool:
        stream = self._stream
        return not (stream.closing or stream.outcome or stream.peer_is_old)

    def _book(
        self, dispatcher: Dispatcher, wire: _Wire, program: Program, channel: Channel, wake_at: Wake
    ) -> None:
        program.socket.shortcuts.pop(program.path, None)
        wake_at(inf)
        assert self._stream.sender.permits
        self._stream.sender.permits.redeem(dispatcher.journal, channel)
        size = sum([size_of(bodies, wire.overhead) for _, _, bodies, _ in dispatcher.journal])
        self._stream.counters.wire_bytes += size
        wire.strand.counters.sent_bytes += size

    def _replay(self, forwarder: Forwarder, wires: dict[int, _Wire]) -> None:
        for wire in wires.values():
            wire.socket.shortcuts.pop(wire.sender, None)
        self._stream.receiver.delivery.latest.take_back(forwarder.messages)
        for number, run, stamp, came_at in forwarder.journal:
            wire = wires[number]
            wire.strand.replay(run, stamp, came_at)
            wire.strand.counters.received_bytes += size_of(run[2], wire.overhead)

    def _wire(self, number: int) -> _Wire | None:
        known = self._wires.get(number)
        if known and known.leg.path is known.path and not known.strand.gone:
            return known
        for leg in self._bond.legs:
            if not (isinstance(leg, (UdpAccepted, UdpClient)) and leg.link and leg.strand):
                continue
            path, link, strand = leg.path, leg.link, leg.strand
            if strand.path_number != number or strand.gone:
                continue
            if socket := self._socket_for(path):
                overhead = link.overhead + header_size(path.remote[0])
                wire = _Wire(leg, path, path._replace(number=0), socket, link, strand, overhead)
                self._wires[number] = wire
                return wire
        return None
