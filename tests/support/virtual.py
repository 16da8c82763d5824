"""A client, a server and the injector between them, in virtual time."""

import atexit
import tempfile
from functools import cache
from itertools import groupby
from math import inf
from operator import itemgetter
from random import Random

from midaslink.transport import carriers
from midaslink.transport.carriers.quic.tls import Identity
from midaslink.transport.inputs.address import Path, Url
from midaslink.transport.netem.grammar import parse_netem
from midaslink.transport.netem.impairment import Impairment
from midaslink.transport.netem.settings import Netem
from midaslink.transport.session.terms.options import Options
from midaslink.transport.session.terms.terms import Terms
from midaslink.transport.session.wire.packets import MEDIA

MIDAS = "midas:N=2,B=9,T=12"
RESHAPED = "reshaped:M=20,B=50,T=4"
KEY = bytes(range(32))
SERVER, CLIENT = Path(("192.0.2.1", 9000)), Path(("192.0.2.2", 40000))


@cache
def certificate():
    """A file that lasts, so that a restarted server keeps its pin."""
    file = tempfile.NamedTemporaryFile("w", suffix=".pem")  # noqa: SIM115
    atexit.register(file.close)
    file.write(Identity.self_signed().as_pem())
    file.flush()
    return file.name


def message(sequence, size=600):
    return Random(sequence).randbytes(size)


def batches(datagrams):
    """As a socket gives them: what comes from one place at one time stays together."""
    for path, alike in groupby(datagrams, itemgetter(1)):
        yield [packet for packet, _ in alike], path


class End:
    """A connection with its own clock, and an application that reads all that it delivers."""

    def __init__(self, net, connection=None, clock=lambda now: now):
        self.net, self.connection, self.clock = net, connection, clock
        self.messages, self.times = [], []
        self.reading = True

    @property
    def stream(self):
        return self.connection and self.connection.stream

    @property
    def stats(self):
        return self.stream.stats()

    @property
    def sequences(self):
        return [message.sequence for message in self.messages]

    @property
    def now(self):
        return self.clock(self.net.now)

    @property
    def wake_at(self):
        if not self.connection or self.connection.wake_at == inf:
            return inf
        return self.net.now + self.connection.wake_at - self.now

    def send(self, *messages):
        self.stream.send(list(messages), self.now)
        self.net.flush(self)

    def read(self):
        while self.reading and self.stream and self.stream.receiver.inbox:
            self.messages.append(self.stream.receiver.inbox.take())
            self.times.append(self.net.now)


class Network:
    """`run` jumps from one wake-up to the next. Timers ring `lag` seconds late, as real ones do."""

    def __init__(
        self,
        code=MIDAS,
        *,
        carrier="udp",
        netem="delay 20ms",
        reverse="delay 20ms",
        client_options=None,
        server_options=None,
        start=1000.0,
        client_clock=lambda now: now - 777,
        lag=1e-6,
        **terms,
    ):
        self.now, self.lag = start, lag
        self.url, self.cert_file = Url(carrier, SERVER.address), certificate()
        self.terms = Terms.choose(code, **terms)
        self.client_options = client_options or Options()
        self.server_options = server_options or Options()
        self.client_path = CLIENT
        self.forward, self.reverse = Impairment(Netem()), Impairment(Netem())
        self.impair(netem, reverse)
        self.drop = lambda packet: False
        """Scripted losses on the way to the server."""
        self.down = False
        self.log = []
        """(time, packet) for all that the client sent."""
        self.replies = []
        """(time, packet, path) for all that the server sent."""
        self.wakeups = 0
        self.client = End(self, clock=client_clock)
        self.restart_server()
        self.dial()

    def impair(self, netem, reverse=None):
        """Change the link. Packets on their way still arrive."""
        for name, line in (("forward", netem), ("reverse", reverse)):
            if line is not None:
                getattr(self, name).change(parse_netem(line).seeded(1))

    def restart_server(self):
        self.listener = carriers.listener(
            self.url,
            self.server_options,
            4,
            self.now,
            self.cert_file if self.url.carrier == "quic" else None,
        )
        self.server = End(self)

    def dial(self, pin=None):
        self.client.connection = carriers.dialler(self.url, pin or self.listener.pin)(
            self.terms, self.client_options, SERVER, 10, self.client.now
        )

    def connect(self):
        """Run the handshake to its end, and let the first reports pass."""
        self.run(15, until=lambda: self.client.connection.failure or self.server.stream)
        if self.client.connection.failure:
            raise self.client.connection.failure
        self.run(0.3)
        return self

    def lose_media(self, numbers):
        """Lose the code's packets with these numbers, counted from now."""
        count = iter(range(10**9))
        self.drop = lambda packet: packet[0] == MEDIA and next(count) in numbers

    def stream(self, count, interval=None, size=600):
        for _ in range(count):
            self.client.send(message(self.client.stream.counters.sent, size))
            self.run(interval or self.terms.interval)

    def close(self):
        self.client.stream.close()
        self.flush(self.client)
        self.run(200, until=lambda: self.client.wake_at == self.server.wake_at == inf)

    def check(self, size=600):
        """Close, and hold both ends to what is true of every session. Gives the server's stats."""
        self.close()
        ours, theirs = self.client.stats, self.server.stats
        assert ours.sent == theirs.direct + theirs.recovered + theirs.late + theirs.lost
        assert len(set(self.server.sequences)) == len(self.server.messages)
        assert len(self.server.messages) == ours.sent - theirs.lost
        if self.terms.delivery != "immediate":
            assert self.server.sequences == sorted(self.server.sequences)
        if size is not None:
            assert all(each.data == message(each.sequence, size) for each in self.server.messages)
        return theirs

    def media_times(self):
        return [time for time, packet in self.log if packet[0] == MEDIA]

    def run(self, seconds, until=lambda: False):
        end = self.now + seconds
        while not until():
            timer = min(self.client.wake_at, self.server.wake_at) + self.lag
            arrival = min(self.forward.wake_at, self.reverse.wake_at)
            if min(timer, arrival) > end:
                self.now = end
                return
            self.now = max(self.now, min(timer, arrival))
            self.wakeups += timer < arrival
            for packets, path in batches(self.forward.pop(self.now)):
                self.to_server(packets, path)
            for packets, path in batches(self.reverse.pop(self.now)):
                if path == self.client_path:
                    self.client.connection.receive(packets, SERVER, self.client.now)
                    self.flush(self.client)
            if timer <= arrival:
                for side in (self.client, self.server):
                    if side.wake_at <= self.now:
                        self.flush(side)

    def to_server(self, packets, path):
        for taker in dict.fromkeys(self.listener.receive(packets, path, self.now)):
            if isinstance(taker, bytes):
                self._reply(taker, path)
                continue
            if taker is not self.server.connection:
                self.server = End(self, taker)
            self.flush(self.server)

    def flush(self, side):
        sent = [
            (each, path) for packets, path in side.connection.poll(side.now) for each in packets
        ]
        for packet, path in sent:
            if side is self.server:
                self._reply(packet, path)
                continue
            self.log.append((self.now, packet))
            if not self.drop(packet) and not self.down:
                self.forward.push(packet, self.client_path, self.now)
        side.read()
        if side is self.server and side.connection.wake_at == inf:
            self.listener.forget(side.connection, self.now)

    def _reply(self, packet, path):
        self.replies.append((self.now, packet, path))
        if not self.down:
            self.reverse.push(packet, path, self.now)
