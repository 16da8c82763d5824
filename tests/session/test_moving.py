"""A server with several addresses, and one that moves (row 26), in virtual time."""

from math import inf

import pytest

from midaslink.transport import ConnectError, RefusedError, carriers
from midaslink.transport.bonding.client import ClientBond, PathPlan
from midaslink.transport.inputs.address import Path, parse_url
from midaslink.transport.session.terms.options import Options
from midaslink.transport.session.terms.terms import Terms

from support.virtual import KEY, certificate

A, B, C = ("192.0.2.1", 9), ("2001:db8::1", 9, 0, 0), ("192.0.2.3", 9)
STEP = 0.01

pytestmark = pytest.mark.parametrize("carrier", ["udp", "quic"])


class World:
    """A client, and servers at some of the addresses. Each packet takes `delay`."""

    def __init__(self, carrier, delay=STEP):
        self.now, self.at, self.sent = 100.0, {}, []
        self.cut = set()
        """The numbers of paths on which nothing leaves."""
        self._url, self._delay = parse_url(f"{carrier}://server.test:9"), delay
        self._flying, self._connections = [], {}

    def server(self, key=KEY, max_sessions=8):
        file = certificate() if self._url.carrier == "quic" else None
        listener = carriers.listener(self._url, Options(key=key), max_sessions, self.now, file)
        self._pin = listener.pin
        return listener

    def dial(self, *remotes, paths=0, seconds=11):
        dialler = carriers.dialler(self._url, self._pin)
        self.bond = ClientBond(dialler, Terms.choose(), Options(key=KEY), 10, bonded=bool(paths))
        for number in range(paths or 1):
            self.bond.add(PathPlan(f"link{number}", remotes[0]), self.now)
        self.rename(*remotes)
        return self.run(seconds, lambda: self.bond.stream or self.bond.failure)

    def rename(self, *remotes):
        for number in self.bond.numbers:
            self.bond.readdress(number, remotes, self.now)
        self._poll_client()

    def run(self, seconds, until=lambda: False):
        """Returns how long it took. The client is polled only when it has asked to be."""
        start = self.now
        while self.now < start + seconds and not until():
            self.now += STEP
            while self._flying and self._flying[0][0] <= self.now:
                _, deliver, *arguments = self._flying.pop(0)
                deliver(*arguments)
            if self.bond.wake_at <= self.now:
                self._poll_client()
            for connection, listener in list(self._connections.items()):
                for packets, path in connection.poll(self.now):
                    self._fly(self._to_client, packets, path, listener)
                if connection.wake_at == inf:
                    self._connections.pop(connection).forget(connection, self.now)
        return self.now - start

    def sessions(self):
        return sum(bool(each.stream) for each in self._connections)

    def states(self):
        return [each.state for each in self.bond.stream.path_stats()]

    def _fly(self, *what):
        self._flying.append((self.now + self._delay, *what))

    def _poll_client(self):
        for packets, path in self.bond.poll(self.now):
            self.sent += [path.remote] * len(packets)
            self._fly(self._to_server, packets, path)

    def _to_server(self, packets, path):
        """The client's port says which address it sent to, and by which path."""
        if path.number not in self.cut and (listener := self.at.get(path.remote)):
            client = Path(("198.51.100.1", 1000 + 10 * (A, B, C).index(path.remote) + path.number))
            for taker in listener.receive(packets, client, self.now):
                if isinstance(taker, bytes):
                    self._fly(self._to_client, [taker], client, listener)
                else:
                    self._connections[taker] = listener

    def _to_client(self, packets, path, listener):
        place, number = divmod(path.remote[1] - 1000, 10)
        if self.at.get(remote := (A, B, C)[place]) is listener:
            self.bond.receive(packets, Path(remote, number=number), self.now)
            self._poll_client()


@pytest.mark.parametrize("paths", [0, 2], ids=["plain", "bonded"])
def test_each_dead_address_costs_a_quarter_of_a_second(carrier, paths):
    world = World(carrier)
    world.at[C] = world.server()
    assert 0.5 < world.dial(A, B, C, paths=paths) < 0.65
    assert world.bond.stream
    assert world.bond.path.remote == C


@pytest.mark.parametrize("paths", [0, 2], ids=["plain", "bonded"])
def test_a_far_server_with_two_addresses_gets_one_session_and_no_later(carrier, paths):
    times = []
    for remotes in ([A], [A, B]):
        world = World(carrier, delay=0.35)
        world.at[A] = world.at[B] = world.server()
        times.append(world.dial(*remotes, paths=paths))
        world.run(4)
        assert world.sessions() == 1
        assert {each.state for each in world.bond.stream.path_stats()} == {"idle"}
    assert times[0] == times[1]


def test_a_refusal_at_one_address_stands_only_if_no_other_works(carrier):
    world = World(carrier)
    world.at = {A: world.server(key=bytes(32)), B: world.server()}
    world.dial(A, B)
    assert world.bond.stream
    assert world.dial(A, C) < 1.5
    assert isinstance(world.bond.failure, RefusedError)


def test_silence_everywhere_names_every_address(carrier):
    world = World(carrier)
    world.server()
    assert world.dial(A, B) == pytest.approx(10, abs=0.05)
    with pytest.raises(ConnectError, match=r"192.0.2.1:9 in 10s.*also tried: \[2001:db8::1]:9"):
        raise world.bond.failure


def test_a_new_address_does_not_wait_for_the_try_at_the_old_to_end(carrier):
    world = World(carrier)
    world.at[C] = world.server()
    world.dial(A, seconds=1)
    world.rename(C)
    assert world.run(10, lambda: world.bond.stream) < 0.1


def test_a_server_that_answers_is_kept_whatever_its_name_says(carrier):
    world = World(carrier)
    world.at = {A: world.server(), C: world.server()}
    world.dial(A)
    world.rename(C)
    world.run(8)
    assert not world.bond.stream.outcome
    assert set(world.sent) == {A}


@pytest.mark.parametrize("outage", [3, 6.2, 8])
def test_an_outage_of_both_addresses_does_not_end_the_session(carrier, outage):
    world = World(carrier)
    world.at = both = dict.fromkeys([A, B], world.server())
    world.dial(A, B)
    world.run(1)
    world.at = {}
    world.run(outage)
    world.at = both
    world.run(5)
    assert not world.bond.stream.outcome


@pytest.mark.parametrize("paths", [0, 2], ids=["plain", "bonded"])
@pytest.mark.parametrize(("now_named", "limit"), [([C], 3.2), ([A, C], 3.2), ([A, B], 6.6)])
def test_a_silent_server_is_left_for_one_that_answers(carrier, paths, now_named, limit):
    world = World(carrier)
    world.at[A] = world.server()
    world.dial(A, B, paths=paths)
    world.run(1)
    world.at = {now_named[-1]: world.server()}
    world.rename(*now_named)
    assert world.run(10, lambda: world.bond.stream.outcome) < limit


def test_a_bonded_session_outlives_the_move_of_its_server(carrier):
    world = World(carrier)
    world.at[A] = server = world.server()
    world.dial(A, paths=2)
    world.run(1)
    world.at = {B: server}
    world.rename(B)
    world.run(4)
    assert not world.bond.stream.outcome
    assert world.bond.path.remote == B
    assert [each.state for each in world.bond.stream.path_stats()] == ["idle", "idle"]


def test_a_dead_path_looks_elsewhere_less_and_less_often(carrier):
    world = World(carrier)
    world.at[A] = world.server()
    world.dial(A, B, paths=1)
    world.at = {}
    world.run(24)
    before = world.sent.count(B)
    world.run(3.5)  # in the pause after the third try
    assert world.sent.count(B) == before > 0


def test_paths_that_meet_different_servers_of_a_name_end_up_at_one(carrier, caplog):
    world = World(carrier)
    world.at = {each: world.server() for each in (A, B, C)}
    world.dial(A, B, C, paths=1)
    for number, remotes in ((1, [B, C, A]), (2, [C, B, A])):
        world.bond.add(PathPlan(f"link{number}", remotes[0]), world.now)
        world.bond.readdress(number, remotes, world.now)
    world.run(2, lambda: world.sessions() > 1)
    assert set(world.sent) == {A, B, C}
    assert (world.sessions(), world.states()) == (1, ["idle"] * 3)
    assert "one server" not in caplog.text


def test_a_full_server_passes_a_bonded_client_on_to_the_next(carrier):
    world = World(carrier)
    world.at = {each: world.server(max_sessions=1) for each in (A, C)}
    for home in (A, C):
        world.dial(A, C, paths=2)
        world.run(1)
        assert (world.bond.path.remote, world.states()) == (home, ["idle", "idle"])


@pytest.mark.parametrize("outage", [5.5, 8, 40])
def test_a_path_comes_back_to_its_own_server_among_several(carrier, outage):
    world = World(carrier)
    world.at = {each: world.server() for each in (A, B, C)}
    world.dial(A, B, C, paths=2)
    world.run(1)
    world.cut = {1}
    world.run(outage)
    assert world.states() == ["idle", "down"]
    world.cut = set()
    world.run(4, lambda: world.sessions() > 1)
    assert (world.sessions(), world.states()) == (1, ["idle", "idle"])
