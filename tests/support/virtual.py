"""The virtual network as tests want it: netem lines, scripted losses, and a log of all packets."""

import atexit
import tempfile
from functools import cache
from math import inf
from random import Random

from midaslink.transport.carriers.quic.tls import Identity
from midaslink.transport.netem.grammar import parse_netem
from midaslink.transport.netem.settings import Netem
from midaslink.transport.netem.virtual import CLIENT as CLIENT
from midaslink.transport.netem.virtual import SERVER as SERVER
from midaslink.transport.netem.virtual import End as End
from midaslink.transport.netem.virtual import VirtualNetwork
from midaslink.transport.session.terms.terms import Terms
from midaslink.transport.session.wire.packets import MEDIA

MIDAS = "midas:N=2,B=9,T=12"
RESHAPED = "reshaped:M=20,B=50,T=4"
KEY = bytes(range(32))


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


class Network(VirtualNetwork):
    def __init__(
        self,
        code=MIDAS,
        *,
        carrier="udp",
        netem="delay 20ms",
        reverse="delay 20ms",
        more_paths=(),
        client_options=None,
        server_options=None,
        start=1000.0,
        client_clock=lambda now: now - 777,
        lag=1e-6,
        **terms,
    ):
        super().__init__(
            Terms.choose(code, **terms),
            Netem(),
            Netem(),
            more_paths=more_paths,
            carrier=carrier,
            cert_file=certificate(),
            client_options=client_options,
            server_options=server_options,
            start=start,
            client_clock=client_clock,
            lag=lag,
        )
        self.impair(netem, reverse)
        self.drop = lambda packet: False
        """Scripted losses on the way to the server."""
        self.down = False
        self.log = []
        """(time, packet) for all that the client sent."""
        self.replies = []
        """(time, packet, path) for all that the server sent."""

    def impair(self, netem, reverse=None):
        """Change the link. Packets on their way still arrive."""
        for name, line in (("forward", netem), ("reverse", reverse)):
            if line is not None:
                getattr(self, name).change(parse_netem(line).seeded(1))

    def connect(self):
        """Run the handshake to its end, and let the first reports pass."""
        self.shake_hands()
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

    def _from_client(self, packet, link):
        self.log.append((self.now, packet))
        if not self.drop(packet) and not self.down:
            super()._from_client(packet, link)

    def _from_server(self, packet, path):
        self.replies.append((self.now, packet, path))
        if not self.down:
            super()._from_server(packet, path)
