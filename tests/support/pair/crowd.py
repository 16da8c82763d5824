"""A server with many clients, on links that have no delay."""

from math import inf

from midaslink.apps.trials.virtual import SERVER
from midaslink.transport import carriers
from midaslink.transport.endpoint.address import Url
from midaslink.transport.endpoint.client import ClientEndpoint
from midaslink.transport.endpoint.dialer import PathPlan

from .end import End, address, choose_options, choose_parameters
from .wire import MEDIA

TICK = 0.005


class Member:
    """Both ends of one of the sessions."""

    def __init__(self, crowd, dial, parameters, source):
        self._crowd, self._source = crowd, source
        options = choose_options(mtu=parameters.mtu)
        self.client, self.server = (
            End(self, ClientEndpoint(dial, parameters, options, 10)),
            End(self),
        )
        path = self.client.endpoint.add(PathPlan("link", SERVER.remote), crowd.now)
        self._server_address = SERVER._replace(number=path.number)
        self.drop = lambda packet: False
        """Scripted losses on the way to the server."""
        self.delivered = 0
        """Messages that the server has read. They are not kept."""

    @property
    def now(self):
        return self._crowd.now

    def run(self, seconds):
        self._crowd.run(seconds)

    def inject(self, bodies):
        """Send packets of the code that its encoder did not make."""
        for body in bodies:
            self.client.inside.send_packet(MEDIA, body)

    def flush(self, end):
        for packets, _ in end.endpoint.poll(self.now):
            (self._to_server if end is self.client else self._to_client)(packets)
        if end is self.server:
            end.read()
            self.delivered += len(end.collect())
            self._crowd.peak = max(self._crowd.peak, self._crowd.memory_held)

    def _to_server(self, packets):
        passing = [each for each in packets if not self.drop(each)]
        for taker in dict.fromkeys(self._crowd.listener.receive(passing, self._source, self.now)):
            if isinstance(taker, bytes):
                self._to_client([taker])
            else:
                self.server.endpoint = taker
                self.flush(self.server)

    def _to_client(self, packets):
        self.client.endpoint.receive(packets, self._server_address, self.now)


class Crowd:
    def __init__(self, max_memory=inf, **server_options):
        self.now, self.members = 0.0, []
        self.peak = 0
        """The most that `memory_held` has been."""
        self._url = Url("udp", SERVER.address)
        self._options = choose_options(max_memory, **server_options)
        self.listener = carriers.listener(self._url, self._options, 1024, self.now)

    @property
    def memory_held(self):
        """As the server counts it."""
        return self._options.pool.held

    def join(self, code=None, **parameters):
        dial = carriers.dial(self._url, self.listener.pin)
        source = address("192.0.2.2", 40000 + len(self.members))
        member = Member(self, dial, choose_parameters(code, **parameters), source)
        self.members.append(member)
        self.run(0.1)
        return member

    def run(self, seconds):
        for _ in range(round(seconds / TICK)):
            self.now += TICK
            for member in self.members:
                for end in (member.client, member.server):
                    if end.endpoint and end.endpoint.wake_at <= self.now:
                        member.flush(end)
