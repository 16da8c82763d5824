"""A server with several addresses, and one that moves."""

import pytest

from midaslink.transport import ConnectError, RefusedError

from support.pair import Servers

A, B, C = Servers.ADDRESSES

pytestmark = pytest.mark.parametrize("carrier", ["udp", "quic"])


@pytest.mark.parametrize("paths", [0, 2], ids=["plain", "bonded"])
def test_each_dead_address_costs_a_quarter_of_a_second(carrier, paths):
    world = Servers(carrier)
    world.at[C] = world.server()
    assert 0.5 < world.dial(A, B, C, paths=paths) < 0.65
    assert world.client.connected
    assert world.client.peer.remote == C


@pytest.mark.parametrize("paths", [0, 2], ids=["plain", "bonded"])
def test_a_far_server_with_two_addresses_gets_one_session_and_no_later(carrier, paths):
    times = []
    for remotes in ([A], [A, B]):
        world = Servers(carrier, delay=0.35)
        world.at[A] = world.at[B] = world.server()
        times.append(world.dial(*remotes, paths=paths))
        world.run(4)
        assert world.sessions() == 1
        assert set(world.client.states) == {"idle"}
    assert times[0] == times[1]


def test_a_refusal_at_one_address_stands_only_if_no_other_works(carrier):
    world = Servers(carrier)
    world.at = {A: world.server(key=bytes(32)), B: world.server()}
    world.dial(A, B)
    assert world.client.connected
    assert world.dial(A, C) < 1.5
    assert isinstance(world.client.failure, RefusedError)


def test_silence_everywhere_names_every_address(carrier):
    world = Servers(carrier)
    world.server()
    assert world.dial(A, B) == pytest.approx(10, abs=0.05)
    with pytest.raises(ConnectError, match=r"192.0.2.1:9 in 10s.*also tried: \[2001:db8::1]:9"):
        raise world.client.failure


def test_a_new_address_does_not_wait_for_the_try_at_the_old_to_end(carrier):
    world = Servers(carrier)
    world.at[C] = world.server()
    world.dial(A, seconds=1)
    world.rename(C)
    assert world.run(10, lambda: world.client.connected) < 0.1


def test_a_server_that_answers_is_kept_whatever_its_name_says(carrier):
    world = Servers(carrier)
    world.at = {A: world.server(), C: world.server()}
    world.dial(A)
    world.rename(C)
    world.run(8)
    assert not world.client.outcome
    assert set(world.sent) == {A}


@pytest.mark.parametrize("outage", [3, 6.2, 8])
def test_an_outage_of_both_addresses_does_not_end_the_session(carrier, outage):
    world = Servers(carrier)
    world.at = both = dict.fromkeys([A, B], world.server())
    world.dial(A, B)
    world.run(1)
    world.at = {}
    world.run(outage)
    world.at = both
    world.run(5)
    assert not world.client.outcome


@pytest.mark.parametrize("paths", [0, 2], ids=["plain", "bonded"])
@pytest.mark.parametrize(("now_named", "limit"), [([C], 3.2), ([A, C], 3.2), ([A, B], 6.6)])
def test_a_silent_server_is_left_for_one_that_answers(carrier, paths, now_named, limit):
    world = Servers(carrier)
    world.at[A] = world.server()
    world.dial(A, B, paths=paths)
    world.run(1)
    world.at = {now_named[-1]: world.server()}
    world.rename(*now_named)
    assert world.run(10, lambda: world.client.outcome) < limit


def test_a_bonded_session_outlives_the_move_of_its_server(carrier):
    world = Servers(carrier)
    world.at[A] = server = world.server()
    world.dial(A, paths=2)
    world.run(1)
    world.at = {B: server}
    world.rename(B)
    world.run(4)
    assert not world.client.outcome
    assert world.client.peer.remote == B
    assert world.client.states == ["idle", "idle"]


def test_a_dead_path_looks_elsewhere_less_and_less_often(carrier):
    world = Servers(carrier)
    world.at[A] = world.server()
    world.dial(A, B, paths=1)
    world.at = {}
    world.run(24)
    before = world.sent.count(B)
    world.run(3.5)  # in the pause after the third try
    assert world.sent.count(B) == before > 0


def test_paths_that_meet_different_servers_of_a_name_end_up_at_one(carrier, caplog):
    world = Servers(carrier)
    world.at = {each: world.server() for each in (A, B, C)}
    world.dial(A, B, C, paths=1)
    world.add_path(B, C, A)
    world.add_path(C, B, A)
    world.run(2, lambda: world.sessions() > 1)
    assert set(world.sent) == {A, B, C}
    assert (world.sessions(), world.client.states) == (1, ["idle"] * 3)
    assert "one server" not in caplog.text


def test_a_full_server_passes_a_bonded_client_on_to_the_next(carrier):
    world = Servers(carrier)
    world.at = {each: world.server(max_sessions=1) for each in (A, C)}
    for home in (A, C):
        world.dial(A, C, paths=2)
        world.run(1)
        assert (world.client.peer.remote, world.client.states) == (home, ["idle", "idle"])


@pytest.mark.parametrize("outage", [5.5, 8, 40])
def test_a_path_comes_back_to_its_own_server_among_several(carrier, outage):
    world = Servers(carrier)
    world.at = {each: world.server() for each in (A, B, C)}
    world.dial(A, B, C, paths=2)
    world.run(1)
    world.cut = {1}
    world.run(outage)
    assert world.client.states == ["idle", "down"]
    world.cut = set()
    world.run(4, lambda: world.sessions() > 1)
    assert (world.sessions(), world.client.states) == (1, ["idle", "idle"])
