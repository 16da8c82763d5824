"""A client, a server and an injector on each path between them, in virtual time.

Both ends are real connections of a real carrier, from the handshake on. Only the clock and the
sockets are made up: `run` jumps from one wake-up to the next, and the addresses are mere labels.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from math import inf
from operator import itemgetter

from .. import carriers
from ..bonding.client import ClientBond, PathPlan
from ..inputs.address import Path, Url
from ..inputs.text import FilePath
from ..session.carrier import Batch, Connection
from ..session.receiving.inbox import Message
from ..session.stats.counters import Stats
from ..session.stream import Stream
from ..session.terms.options import Options
from ..session.terms.terms import Terms
from .impairment import Impairment
from .settings import Netem

SERVER, CLIENT = Path(("192.0.2.1", 9000)), Path(("192.0.2.2", 40000))

TIMER_LAG = 0.0005
"""How late timers ring on a real event loop."""

CONNECT_TIMEOUT = 10.0
MAX_SESSIONS = 4

Clock = Callable[[float], float]
"""From the true time to an end's own."""

_PATH = itemgetter(1)


def true_clock(now: float) -> float:
    return now


def batches(datagrams: list[tuple[bytes, Path]]) -> Iterator[Batch]:
    """As a socket gives them: what comes from one place at one time stays together."""
    for path, alike in groupby(datagrams, _PATH):
        yield [packet for packet, _ in alike], path


class End:
    """A connection with its own clock, and an application that reads all that it delivers."""

    def __init__(
        self, net: "VirtualNetwork", connection: Connection | None = None, clock: Clock = true_clock
    ) -> None:
        self.net, self.connection, self.clock = net, connection, clock
        self.messages: list[Message] = []
        self.times: list[float] = []
        """When each message was read, on the true clock."""
        self.reading = True
        self.alarm = inf
        """The connection's wake-up as last noted, on its own clock. Asking anew is costly."""

    @property
    def stream(self) -> Stream | None:
        return self.connection.stream if self.connection else None

    @property
    def stats(self) -> Stats:
        return self._open_stream().stats()

    @property
    def sequences(self) -> list[int]:
        return [message.sequence for message in self.messages]

    @property
    def now(self) -> float:
        return self.clock(self.net.now)

    @property
    def wake_at(self) -> float:
        """On the true clock."""
        return self.net.now + self.connection.wake_at - self.now if self.connection else inf

    def set_alarm(self) -> None:
        self.alarm = self.connection.wake_at if self.connection else inf

    def send(self, *messages: bytes) -> None:
        self._open_stream().send(list(messages), self.now)
        self.net.flush(self)

    def offer(self, messages: list[bytes]) -> int:
        """Send as a live source does, which cannot wait for room. Gives how many were taken."""
        stream, now, taken = self._open_stream(), self.now, 0
        for data in messages:
            if stream.outcome or stream.wait_for(len(data), now):
                break
            stream.send([data], now)
            taken += 1
        self.net.flush(self)
        return taken

    def read(self) -> None:
        if self.reading and (stream := self.stream):
            inbox = stream.receiver.inbox
            while inbox:
                self.messages.append(inbox.take())
                self.times.append(self.net.now)

    def collect(self) -> list[tuple[Message, float]]:
        """Hand over what has been read, with the times, so that a long run keeps none of it."""
        collected = list(zip(self.messages, self.times, strict=True))
        self.messages, self.times = [], []
        return collected

    def _open_stream(self) -> Stream:
        if not (stream := self.stream):
            raise RuntimeError("this end has no session yet; finish the handshake first")
        return stream


class VirtualLink:
    """One path. The server sees the client at an address of its own on each."""

    def __init__(self, place: int, forward: Netem, reverse: Netem) -> None:
        self.forward, self.reverse = Impairment[Path](forward), Impairment[Path](reverse)
        self.client_path = Path((f"192.0.2.{2 + place}", CLIENT.remote[1]))
        self.plan = PathPlan(f"link{place + 1}", SERVER.remote)
        """What the client is told of it when it dials."""


class VirtualNetwork:
    """The client dials at once. Timers ring `lag` seconds late."""

    def __init__(
        self,
        terms: Terms,
        forward: Netem,
        reverse: Netem,
        *,
        more_paths: Sequence[tuple[Netem, Netem]] = (),
        carrier: str = "udp",
        cert_file: FilePath | None = None,
        client_options: Options | None = None,
        server_options: Options | None = None,
        start: float = 0.0,
        client_clock: Clock = true_clock,
        lag: float = TIMER_LAG,
    ) -> None:
        self.terms, self.now, self.lag = terms, start, lag
        self.url, self.cert_file = Url(carrier, SERVER.address), cert_file
        self.client_options = client_options or Options()
        self.server_options = server_options or Options()
        self.links = [
            VirtualLink(place, *ways)
            for place, ways in enumerate([(forward, reverse), *more_paths])
        ]
        self.forward, self.reverse = self.links[0].forward, self.links[0].reverse
        self.wakeups = 0
        """How often a timer rang."""
        self.client = End(self, clock=client_clock)
        self.restart_server()
        self.dial()

    def restart_server(self) -> None:
        cert_file = self.cert_file if self.url.carrier == "quic" else None
        self._forgotten: Connection | None = None
        self._lobby: dict[Connection, End] = {}  # bonded connections that have no session yet
        self.listener = carriers.listener(
            self.url, self.server_options, MAX_SESSIONS, self.now, cert_file
        )
        self.server = End(self)

    def dial(self, pin: str | None = None, timeout: float = CONNECT_TIMEOUT) -> None:
        dialler = carriers.dialler(self.url, pin or self.listener.pin)
        first = self.links[0].plan
        self._bonded = len(self.links) > 1 or first != PathPlan(first.name, first.remote)
        self.client.connection = self.bond = ClientBond(
            dialler, self.terms, self.client_options, timeout, bonded=self._bonded
        )
        self._dialled: dict[int, VirtualLink] = {}  # by the number of its path
        for link in self.links:
            self.plug_in(link)

    def plug_in(self, link: VirtualLink) -> None:
        """Give the client one of the `links` as a path."""
        self._dialled[self.bond.add(link.plan, self.client.now).number] = link

    def unplug(self, link: VirtualLink) -> None:
        number = next(number for number, each in self._dialled.items() if each is link)
        del self._dialled[number]
        self.bond.remove(number, self.client.now)

    def shake_hands(self) -> None:
        """Run until both ends have the session. Raises ConnectError."""
        connection = self.client.connection
        assert connection
        self.run(1.5 * CONNECT_TIMEOUT, until=lambda: connection.failure or self.server.stream)
        if connection.failure:
            raise connection.failure

    def switch(self, forward: Netem, reverse: Netem) -> None:
        """Start other settings now, in both directions, so that their blackouts coincide."""
        for direction, netem in ((self.forward, forward), (self.reverse, reverse)):
            direction.change(netem)
            direction.start(self.now - 1e-6)  # a packet on the very edge of a blackout is inside it

    def run(self, seconds: float, until: Callable[[], object] = lambda: False) -> None:
        """Let time pass, whatever the caller has done to the connections meanwhile."""
        self.client.set_alarm()
        self.server.set_alarm()
        self.run_to(self.now + seconds, until)

    def run_to(self, end: float, until: Callable[[], object] = lambda: False) -> None:
        """Faster than `run`, for a caller that has flushed each end that it touched."""
        while not until():
            now, sides = self.now, (self.client, self.server, *self._lobby.values())
            timer = self.lag + min([now + side.alarm - side.clock(now) for side in sides])
            arrival = min([min(each.forward.wake_at, each.reverse.wake_at) for each in self.links])
            if (event := min(timer, arrival)) > end:
                self.now = end
                return
            now = self.now = max(now, event)
            if arrival <= now:
                self._deliver(now)
            if timer <= arrival:
                self.wakeups += timer < arrival
                for side in (self.client, self.server, *self._lobby.values()):
                    if side.alarm <= side.clock(now):
                        self.flush(side)

    def to_server(self, packets: list[bytes], path: Path) -> None:
        for taker in dict.fromkeys(self.listener.receive(packets, path, self.now)):
            if isinstance(taker, bytes):
                self._from_server(taker, path)
            elif taker is self.server.connection:
                self.flush(self.server)
            elif self._bonded and not taker.stream:
                self.flush(self._lobby.setdefault(taker, End(self, taker)))
            else:
                self.server = self._lobby.pop(taker, End(self, taker))
                self.flush(self.server)

    def to_client(self, packets: list[bytes], path: Path) -> None:
        for number, link in self._dialled.items():
            if path == link.client_path and self.client.connection:
                self.bond.receive(packets, SERVER._replace(number=number), self.client.now)
                self.flush(self.client)

    def flush(self, side: End) -> None:
        """Let an end do what is due: its packets enter the links, and its messages are read."""
        connection, serving = side.connection, side is not self.client
        assert connection
        for packets, path in connection.poll(side.now):
            for packet in packets:
                if serving:
                    self._from_server(packet, path)
                else:
                    self._from_client(packet, self._dialled[path.number])
        side.read()
        side.alarm = connection.wake_at
        if serving and side.alarm == inf and connection is not self._forgotten:
            if not self._lobby.pop(connection, None):
                self._forgotten = connection
            self.listener.forget(connection, self.now)

    def _deliver(self, now: float) -> None:
        for link in self.links:
            if link.forward.wake_at <= now:
                for packets, path in batches(link.forward.pop(now)):
                    self.to_server(packets, path)
            if link.reverse.wake_at <= now:
                for packets, path in batches(link.reverse.pop(now)):
                    self.to_client(packets, path)

    def _from_client(self, packet: bytes, link: VirtualLink) -> None:
        link.forward.push(packet, link.client_path, self.now)

    def _from_server(self, packet: bytes, path: Path) -> None:
        link = next((each for each in self.links if each.client_path == path), self.links[0])
        link.reverse.push(packet, path, self.now)
