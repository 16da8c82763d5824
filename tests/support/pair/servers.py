"""A client, and servers at some of the addresses that a name may have."""

from math import inf

from midaslink.transport import carriers
from midaslink.transport.endpoint.address import Peer, parse_url
from midaslink.transport.endpoint.client import ClientEndpoint
from midaslink.transport.endpoint.dialer import PathPlan

from ..samples import KEY, certificate
from .end import End, address, choose_options, choose_parameters

STEP = 0.01


class Servers:
    ADDRESSES = ("192.0.2.1", 9), ("2001:db8::1", 9, 0, 0), ("192.0.2.3", 9)

    def __init__(self, carrier, delay=STEP):
        """Each packet takes `delay`."""
        self.now = 100.0
        self.at = {}
        """The `server` that answers at each address."""
        self.sent = []
        """The address of each packet that the client sent."""
        self.cut = set()
        """The numbers of paths on which nothing leaves."""
        self._url, self._delay = parse_url(f"{carrier}://server.test:9"), delay
        self._flying, self._endpoints = [], {}

    def server(self, key=KEY, max_sessions=8):
        file = certificate() if self._url.carrier == "quic" else None
        options = choose_options(key=key)
        listener = carriers.listener(self._url, options, max_sessions, self.now, file)
        self._pin = listener.pin
        return listener

    def dial(self, *remotes, paths=0, seconds=11):
        """As a new client, which is bonded if it has `paths`. Returns how long it took."""
        dial, options = carriers.dial(self._url, self._pin), choose_options(key=KEY)
        self._dialer = ClientEndpoint(
            dial, choose_parameters(None), options, 10, bonded=bool(paths)
        )
        self.client = End(self, self._dialer)
        for _ in range(paths or 1):
            self.add_path(*remotes)
        self.flush(self.client)
        return self.run(seconds, lambda: self.client.connected or self.client.failure)

    def add_path(self, *remotes):
        plan = PathPlan(f"link{len(self._dialer.numbers)}", remotes[0])
        self._dialer.readdress(self._dialer.add(plan, self.now).number, remotes, self.now)

    def rename(self, *remotes):
        """The name now has these addresses."""
        for number in self._dialer.numbers:
            self._dialer.readdress(number, remotes, self.now)
        self.flush(self.client)

    def run(self, seconds, until=lambda: False):
        """Returns how long it took. The client is polled only when it has asked to be."""
        start = self.now
        while self.now < start + seconds and not until():
            self.now += STEP
            while self._flying and self._flying[0][0] <= self.now:
                _, deliver, *arguments = self._flying.pop(0)
                deliver(*arguments)
            if self._dialer.wake_at <= self.now:
                self.flush(self.client)
            for endpoint, listener in list(self._endpoints.items()):
                for packets, path in endpoint.poll(self.now):
                    self._fly(self._to_client, packets, path, listener)
                if endpoint.wake_at == inf:
                    self._endpoints.pop(endpoint).forget(endpoint, self.now)
        return self.now - start

    def sessions(self):
        """At all the servers together."""
        return sum(End(self, each).connected for each in self._endpoints)

    def flush(self, client):
        for packets, path in client.endpoint.poll(self.now):
            self.sent += [path.remote] * len(packets)
            self._fly(self._to_server, packets, path)

    def _fly(self, *what):
        self._flying.append((self.now + self._delay, *what))

    def _to_server(self, packets, path):
        """The client's port says which address it sent to, and by which path."""
        if path.number not in self.cut and (listener := self.at.get(path.remote)):
            port = 1000 + 10 * self.ADDRESSES.index(path.remote) + path.number
            client = address("198.51.100.1", port)
            for taker in listener.receive(packets, client, self.now):
                if isinstance(taker, bytes):
                    self._fly(self._to_client, [taker], client, listener)
                else:
                    self._endpoints[taker] = listener

    def _to_client(self, packets, path, listener):
        place, number = divmod(path.remote[1] - 1000, 10)
        if self.at.get(remote := self.ADDRESSES[place]) is listener:
            self._dialer.receive(packets, Peer(remote, number=number), self.now)
            self.flush(self.client)
