"""The bounds on what one session holds, and on what a server's sessions hold together."""

import json
import os
import subprocess
import sys
import tracemalloc

import pytest

from midaslink.fec import parse_code
from midaslink.transport import RefusedError

from support import greedy
from support.allocations import allocations
from support.pair import Crowd, OneWay, Pair, wire
from support.pair.insides import unverified_code
from support.pair.wire import ACK, FRAGMENT, MEDIA
from support.samples import LARGE
from support.tools import ROOT

MIB = 1 << 20
SMALL = 8 * MIB


@pytest.fixture
def small_base(patch):
    """So that little has to be sent to reach it."""
    patch.limits(session_memory=SMALL)


def holds(member):
    return member.server.inside.memory_held


def shed(member):
    return member.server.stats.dropped.get("memory", 0)


def test_a_session_keeps_to_64_mib_and_what_it_carries_and_says_so_once(caplog):
    member = Crowd().join()
    for packet in wire.full_lanes(range(130)):
        member.inject([packet])
        member.run(0.005)
        assert holds(member) <= 64 * MIB + member.server.inside.memory_needed
    assert member.server.inside.memory_needed < MIB
    assert holds(member) > 55 * MIB
    assert 40 < member.server.stats.dropped["memory"] < 60
    assert caplog.text.count("a session has reached its 64 MiB of memory") == 1


@pytest.mark.parametrize(
    "packets",
    [
        lambda: wire.full_lanes(range(6)),
        lambda: wire.full_systems(range(12)),
        lambda: wire.unfinished_messages(5000),
        lambda: wire.behind_gaps(5000, now=0.1),
    ],
)
def test_what_is_counted_is_what_is_allocated(packets):
    member = Crowd().join()
    packets, before = list(packets()), holds(member)
    with allocations() as allocated:
        member.inject(packets)
        assert allocated() > MIB
        assert 0.95 * allocated() < holds(member) - before < 1.5 * allocated()


@pytest.mark.usefixtures("small_base")
@pytest.mark.parametrize(
    "packets", [lambda: wire.full_systems(range(60)), lambda: wire.unfinished_messages(25_000)]
)
def test_equations_and_unfinished_messages_are_shed_and_the_session_goes_on(packets):
    member = Crowd().join()
    for packet in packets():
        member.inject([packet])
        member.run(0.005)
        assert holds(member) <= SMALL + member.server.inside.memory_needed < SMALL + MIB
    assert shed(member)
    member.client.send(bytes(5000))
    member.run(0.1)
    assert member.delivered == 1


def test_a_fixed_codes_window_is_bounded_before_it_is_allocated():
    code = parse_code("ms:T=90,B=7")
    member = Crowd(mtu=65_535).join(code, mtu=65_535)
    with allocations():
        member.inject(wire.wide_symbols(code, 60, 60_000))  # 5,400 symbols
        assert tracemalloc.get_traced_memory()[1] < member.server.inside.memory_limit + MIB
    assert shed(member)


def test_the_decoder_keeps_to_the_bound_within_one_packet(small_base):
    member = Crowd(mtu=65_535).join(mtu=65_535)
    opening = list(wire.opened_lanes(1000, 60_000))
    with allocations():
        member.inject(opening)
        assert tracemalloc.get_traced_memory()[1] < SMALL
    assert shed(member) > 700


def test_a_stalled_readers_messages_count(small_base):
    member = Crowd(mtu=65_535).join("none", deadline=0.02, mtu=65_535)
    member.server.reading = False
    for _ in range(400):
        member.client.send(bytes(30_000))
        member.run(0.01)
    assert holds(member) <= SMALL + member.server.inside.memory_needed < SMALL + 3 * MIB
    assert shed(member) > 100
    member.server.reading = True
    member.server.read()
    assert member.server.sequences[0] > 100


def test_packets_that_a_peer_never_acknowledges_are_forgotten(small_base):
    member = Crowd(mtu=65_535).join("none", deadline=0.02, mtu=65_535)
    member.drop = lambda packet: packet[0] == ACK
    for _ in range(600):
        member.server.send(bytes(20_000))
        member.run(0.01)
    member.run(1)
    assert holds(member) <= SMALL + member.server.inside.memory_needed < SMALL + 2 * MIB
    assert shed(member) > 100


def test_lanes_that_a_sender_has_finished_with_go_first_and_are_no_loss(small_base):
    crowd = Crowd()
    member = crowd.join("elastic:deadline=100ms,burst=30ms")
    member.server.send(bytes(6 * MIB))
    crowd.run(2)
    assert holds(member) > 6 * MIB
    crowd.run(25)
    assert holds(member) < 2 * MIB
    assert not shed(member)


def test_pieces_count():
    member = Crowd().join()
    before = holds(member)
    for number in range(64 * 100):
        member.client.inside.send_packet(FRAGMENT, bytes([MEDIA, number % 100, 101, 0]))
    assert holds(member) - before > 64 * 100 * 60


def test_a_fast_stream_with_a_long_deadline_gets_what_it_needs(small_base):
    """At 50 Mbit/s."""
    pair = Pair("elastic:deadline=1s,burst=500ms", delivery="playout").connect()
    pair.impair("delay 20ms limit 99999 outage 400ms every 2s")
    for _ in range(300):
        pair.client.send(*[bytes(1300)] * 48)
        pair.run(0.01)
    assert pair.server.inside.memory_audited > 3 * SMALL
    stats = pair.check(size=None)
    assert (stats.missed, stats.dropped, pair.client.stats.dropped) == (0, {}, {})
    assert stats.recovered > 1500


def test_at_the_servers_bound_the_greedy_give_way_and_an_honest_session_goes_on(caplog):
    crowd = Crowd(32 * MIB)
    honest, others = greedy.honest_among_greedy(crowd, sessions=4, lanes=25)
    assert 24 * MIB < crowd.peak <= 32 * MIB
    assert sum(map(holds, crowd.members)) <= 32 * MIB
    assert all(shed(each) and not each.server.outcome for each in others)
    stats = honest.server.stats
    assert (honest.delivered, stats.missed, stats.dropped) == (25, 0, {})
    assert stats.recovered
    assert caplog.text.count("limit of 32 MiB of memory is reached") == 1
    assert crowd.join().server.connected


def test_a_session_whose_traffic_explains_its_size_gives_way_after_smaller_ones():
    crowd = Crowd(16 * MIB)
    busy = crowd.join(deadline=10, delivery="playout")
    busy.client.send(*[bytes(50_000)] * 130)
    others = [crowd.join() for _ in range(4)]
    for each in others:
        each.inject(wire.full_lanes(range(5)))
    assert holds(busy) > 6 * MIB > max(map(holds, others))
    assert not shed(busy)
    assert any(map(shed, others))


def test_messages_that_wait_for_playout_give_way_too():
    crowd = Crowd(16 * MIB)
    member = crowd.join(deadline=10, delivery="playout")
    for _ in range(200):
        member.client.send(*[bytes(1300)] * 50)
        crowd.run(0.005)
    assert holds(member) < 16 * MIB
    assert 0 < member.delivered <= shed(member)


def test_a_session_that_cannot_give_way_is_ended(caplog):
    crowd = Crowd(16 * MIB)
    modest, lavish = crowd.join(), crowd.join("elastic:deadline=10s,burst=9s")
    lavish.server.submit(bytes(15 * MIB))
    crowd.run(1.1)
    assert str(lavish.server.outcome) == "the server is at its limit of memory"
    assert lavish.client.outcome
    assert not modest.server.outcome
    assert "are ended; raise --max-memory" in caplog.text


def test_a_server_refuses_sessions_and_codes_that_it_has_no_room_for():
    crowd = Crowd(16 * MIB)
    assert isinstance(failure := crowd.join(unverified_code(LARGE)).client.failure, RefusedError)
    assert "need a --max-memory of" in str(failure)
    assert sum(crowd.join().client.connected for _ in range(34)) == 32


def test_ended_sessions_that_are_kept_take_no_place_and_their_messages_go_first():
    crowd, kept = Crowd(16 * MIB), []
    for _ in range(40):
        kept.append(member := crowd.join())
        member.server.reading = False
        member.client.send(bytes(MIB // 2))
        crowd.run(0.05)
        member.server.abort("its handler hangs")
        crowd.members.remove(member)
    assert 12 * MIB < sum(map(holds, kept)) == crowd.memory_held < 16 * MIB
    assert (shed(kept[0]), shed(kept[-1])) == (1, 0)


def test_a_one_way_listener_is_bounded_too(small_base):
    one_way = OneWay("elastic:deadline=100ms,burst=0ms")
    receiver = one_way.join()
    one_way.play(1)
    for packet in wire.full_lanes(range(20)):
        one_way.sender.inside.send_packet(MEDIA, packet)
        one_way.run(0.005)
    [session] = receiver.sessions
    assert session.inside.memory_audited < SMALL
    assert session.stats.dropped["memory"] > 10


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
@pytest.mark.parametrize(
    ("sessions", "lanes", "max_memory", "most"), [(1, 200, 1024, 80), (8, 25, 48, 48)]
)
def test_under_a_cap_on_the_process(sessions, lanes, max_memory, most):
    """Unbounded, either would take 140 MiB."""
    arguments = map(str, (sessions, lanes, max_memory, most + 16))
    done = subprocess.run(
        [sys.executable, "-m", "support.greedy", *arguments],
        env=os.environ | {"PYTHONPATH": str(ROOT / "tests")},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert result["delivered"] == lanes
    assert result["shed"] > 80
    assert result["counted_mib"] <= most


def test_a_full_server_still_takes_a_path_of_a_session_that_it_has():
    pair = Pair(None, server_options={"max_memory": 16 * MIB}, more_paths=[["delay 10ms"] * 2])
    pair.remove_path(1)
    pair.connect()
    others = pair.inside.fill_the_server()
    assert len(others) == 31
    pair.restore_path(1)
    pair.run(1)
    assert pair.client.states == ["idle", "idle"]


def test_messages_that_are_given_up_for_memory_have_a_cause():
    member = Crowd(16 * MIB, mtu=65_535).join("none", deadline=10, mtu=65_535)
    member.drop = lambda packet: packet[0] == MEDIA
    member.client.send(*[b"x"] * 100)
    member.drop = lambda packet: False
    for _ in range(600):
        member.client.send(bytes(30_000))
    assert member.server.stats.causes["local"] == member.server.stats.lost == 100
