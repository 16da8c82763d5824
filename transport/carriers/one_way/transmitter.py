"""The sending end. Given several paths, it sends every packet on each."""

import logging
from collections.abc import Sequence
from math import inf
from secrets import randbits, token_bytes

from midaslink.fec import ConfigError
from midaslink.fec.units import format_time

from ...bonding.client import PathPlan
from ...inputs.address import Path, SocketAddress
from ...inputs.paths import MAX_PATHS
from ...session.carrier import Batch
from ...session.errors import ConnectError
from ...session.one_way import Broadcast
from ...session.stats.counters import Counters, Totals
from ...session.strand import Strand
from ...session.terms.options import Options
from ...session.terms.terms import Terms
from ...session.wire.channels import MAX_CHANNELS
from ...session.wire.packets import REPORT, REPORT_BODY, Flags, stamp
from ...session.wire.report import Report
from ..udp.link import Link, room
from ..udp.wire import NONCE_SIZE
from .beacon import Beacon, WallClock, seal_for, wrapping

log = logging.getLogger("midaslink")


class Transmitter:
    """The session is open as soon as it has a path."""

    follows_interfaces = True

    def __init__(self, terms: Terms, options: Options, timeout: float, wall: WallClock) -> None:
        """Raises ConfigError."""
        self._room, self._wrapping = room(terms.mtu, options), wrapping(terms)
        longest = Report(Flags(0), 0, 0, Totals(), options.greeting, (0,) * (MAX_CHANNELS - 1))
        if (excess := len(longest.pack()) + self._wrapping - self._room) > 0:
            raise ConfigError(
                "the routes' names do not fit a one-way sender's packets; shorten them, or give "
                f"--mtu {terms.mtu + excess}"
            )
        self.stream: Broadcast | None = None
        self.failure: ConnectError | None = None
        self.path = Path(("", 0))
        """The first that was added."""
        self._terms, self._options, self._wall = terms, options, wall
        self._timeout, self._give_up_at = timeout, inf
        self._paths: dict[int, Path] = {}
        self._session, self._nonce = randbits(32), token_bytes(NONCE_SIZE)
        self._seal, self._counters = seal_for(options.key, self._nonce), Counters()
        self._link = Link(self._session, self._seal, self._seal, self._counters)
        self._strand: Strand | None = None

    @property
    def numbers(self) -> list[int]:
        return list(self._paths)

    @property
    def is_full(self) -> bool:
        return len(self._paths) >= MAX_PATHS

    @property
    def wake_at(self) -> float:
        return self.stream.wake_at if self.stream else inf if self.failure else self._give_up_at

    def add(self, plan: PathPlan, now: float) -> Path:
        number = min(set(range(MAX_PATHS)) - self._paths.keys())
        path = self._paths[number] = Path(plan.remote, number=number)
        if not self.stream:
            terms, options = self._terms, self._options
            size = (
                terms.mtu - self._room + self._wrapping + REPORT_BODY.size + len(options.greeting)
            )
            self.stream = Broadcast(terms, options, self._room, self._counters, size, now)
            self.path, self._strand = path, Strand(self.stream, 0)
            self._strand.counters.name = plan.name
        return path

    def remove(self, number: int, now: float) -> None:
        del self._paths[number]

    def readdress(self, number: int, remotes: Sequence[SocketAddress], now: float) -> None:
        """No answer tells a good address, so a path keeps its own for as long as that is listed."""
        if (path := self._paths[number]).remote not in remotes:
            self._paths[number] = Path(remotes[0], number=number)
            log.info("sending to %s instead of %s", self._paths[number].address, path.address)
            if path == self.path:
                self.path = self._paths[number]

    def is_in_doubt(self, number: int, now: float) -> bool:
        return True

    def receive(self, packets: list[bytes], path: Path, now: float) -> None:
        """Whatever comes back is ignored."""

    def poll(self, now: float) -> list[Batch]:
        if not (self.stream and self._strand):
            self._give_up_at = min(self._give_up_at, now + self._timeout)
            if now >= self._give_up_at:
                self.failure = ConnectError(f"no path came up in {format_time(self._timeout)}")
            return []
        self.stream.poll(now)
        packets: list[bytes] = []
        for run in self._strand.take_outgoing():
            kind, number, bodies = run
            if kind == REPORT:
                beacon = Beacon(number, stamp(now), self._wall(), self._terms.pack(), bodies[0])
                self.stream.sender.spend(self._wrapping, now)
                packets.append(beacon.pack(self._session, self._nonce, self._seal))
            else:
                packets += self._link.packets([run], now)
        paths = self._paths.values() if packets else ()
        return [self._link.counted(packets, self._strand, path) for path in paths]
