"""The bounds on what one session holds, and on what a server's sessions hold together."""

import gc
import json
import os
import subprocess
import sys
import tracemalloc
from contextlib import contextmanager

import pytest
from hypothesis import given
from hypothesis import strategies as st

from midaslink.fec import ConfigError, parse_code, spec
from midaslink.fec.units import parse_memory
from midaslink.transport import RefusedError, connect, serve
from midaslink.transport.netem.settings import Netem
from midaslink.transport.session.memory import account
from midaslink.transport.session.memory.pool import MIB, Pool, default_limit
from midaslink.transport.session.memory.traffic import Traffic
from midaslink.transport.session.receiving.delivery import Delivery
from midaslink.transport.session.receiving.inbox import Inbox
from midaslink.transport.session.stats.counters import Counters
from midaslink.transport.session.stream import Stream
from midaslink.transport.session.terms.options import Options
from midaslink.transport.session.terms.terms import Terms
from midaslink.transport.session.wire.packets import ACK, MEDIA, PIECE

from support import greedy
from support.commands import started
from support.greedy import Crowd
from support.one_way import Air
from support.tools import ROOT
from support.virtual import Network

SMALL = 8 * MIB


@pytest.fixture
def small_base(monkeypatch):
    """So that little has to be sent to reach it."""
    monkeypatch.setattr(account, "BASE", SMALL)


def holds(client):
    """Now, and not as of the last audit."""
    return sum(each.size for each in client.served.memory.holders)


def shed(client):
    return client.served.counters.dropped["memory"]


def large_code():
    """Its tables take 6 MiB. It is not verified, which would take long."""
    return spec.peer_code("reshaped:M=235,T=3,B=311,N=48", 0)


@contextmanager
def allocations():
    tracemalloc.start()
    try:
        yield lambda: tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()


def test_a_session_keeps_to_64_mib_and_what_it_carries_and_says_so_once(caplog):
    client = Crowd().join()
    for packet in greedy.full_lanes(range(130)):
        client.inject([packet])
        client.crowd.run(0.005)
        assert holds(client) <= 64 * MIB + client.served.memory.need
    assert client.served.memory.need < MIB
    assert holds(client) > 55 * MIB
    assert 40 < client.served.stats().dropped["memory"] < 60
    assert caplog.text.count("a session has reached its 64 MiB of memory") == 1


@pytest.mark.parametrize(
    "packets",
    [
        lambda: greedy.full_lanes(range(6)),
        lambda: greedy.full_systems(range(12)),
        lambda: greedy.unfinished_messages(5000),
        lambda: greedy.behind_gaps(5000, now=0.1),
    ],
)
def test_what_is_counted_is_what_is_allocated(packets):
    client = Crowd().join()
    packets, before = list(packets()), holds(client)
    with allocations() as allocated:
        client.inject(packets)
        assert allocated() > MIB
        assert 0.95 * allocated() < holds(client) - before < 1.5 * allocated()


@pytest.mark.usefixtures("small_base")
@pytest.mark.parametrize(
    "packets", [lambda: greedy.full_systems(range(60)), lambda: greedy.unfinished_messages(25_000)]
)
def test_equations_and_unfinished_messages_are_shed_and_the_session_goes_on(packets):
    client = Crowd().join()
    for packet in packets():
        client.inject([packet])
        client.crowd.run(0.005)
        assert holds(client) <= SMALL + client.served.memory.need < SMALL + MIB
    assert shed(client)
    client.send(bytes(5000))
    client.crowd.run(0.1)
    assert client.delivered == 1


def test_a_fixed_codes_window_is_bounded_before_it_is_allocated():
    code = parse_code("ms:T=90,B=7")
    client = Crowd(mtu=65_535).join(code, mtu=65_535)
    with allocations():
        client.inject(greedy.wide_symbols(code, 60, 60_000))  # 5,400 symbols
        assert tracemalloc.get_traced_memory()[1] < client.served.memory.limit + MIB
    assert shed(client)


def test_a_peers_code_is_refused_before_its_tables_are_built_and_is_shared(monkeypatch):
    monkeypatch.setattr(spec, "MAX_PEER_TABLES", 2 * MIB)
    with allocations():
        with pytest.raises(ConfigError, match="tables are over the limit of 2 MiB"):
            spec.peer_code("smds:M=86,T=22,k=2,n=20", 0)
        assert tracemalloc.get_traced_memory()[1] < 8 * MIB
    assert spec.peer_code("ms:T=9,B=7", 0) is spec.peer_code("ms:B=7,T=9", 0)


def test_the_decoder_keeps_to_the_bound_within_one_packet(small_base):
    client = Crowd(mtu=65_535).join(mtu=65_535)
    opening = [greedy.records.SOURCE.pack(lane, 0) + b"\0" for lane in range(1000)]
    with allocations():
        client.inject(greedy.records.bundle(opening, 60_000))
        assert tracemalloc.get_traced_memory()[1] < SMALL
    assert shed(client) > 700


def test_a_stalled_readers_messages_count(small_base):
    client = Crowd(mtu=65_535).join("none", deadline=0.02, mtu=65_535)
    client.is_read = False
    for _ in range(400):
        client.send(bytes(30_000))
        client.crowd.run(0.01)
    assert holds(client) <= SMALL + client.served.memory.need < SMALL + 3 * MIB
    assert shed(client) > 100
    assert client.served.receiver.inbox.take().sequence > 100


def test_packets_that_a_peer_never_acknowledges_are_forgotten(small_base):
    client = Crowd(mtu=65_535).join("none", deadline=0.02, mtu=65_535)
    client.lose = lambda packet: packet[0] == ACK
    for _ in range(600):
        client.served.send([bytes(20_000)], client.crowd.now)
        client.serve()
        client.crowd.run(0.01)
    client.crowd.run(1)
    assert holds(client) <= SMALL + client.served.memory.need < SMALL + 2 * MIB
    assert shed(client) > 100


def test_lanes_that_a_sender_has_finished_with_go_first_and_are_no_loss(small_base):
    crowd = Crowd()
    client = crowd.join("elastic:deadline=100ms,burst=30ms")
    client.served.send([bytes(6 * MIB)], crowd.now)
    client.serve()
    crowd.run(2)
    assert holds(client) > 6 * MIB
    crowd.run(25)
    assert holds(client) < 2 * MIB
    assert not shed(client)


def test_pieces_count():
    client = Crowd().join()
    before, sender = holds(client), client.bond.stream.sender
    for number in range(64 * 100):
        sender.tell(sender.paths[0], PIECE, bytes([MEDIA, number % 100, 101, 0]), client.crowd.now)
    client.flush()
    assert holds(client) - before > 64 * 100 * 60


def test_a_fast_stream_with_a_long_deadline_gets_what_it_needs(small_base):
    """At 50 Mbit/s."""
    net = Network("elastic:deadline=1s,burst=500ms", delivery="playout").connect()
    net.impair("delay 20ms limit 99999 outage 400ms every 2s")
    for _ in range(300):
        net.client.send(*[bytes(1300)] * 48)
        net.run(0.01)
    assert net.server.stream.memory.held > 3 * SMALL
    stats = net.check(size=None)
    assert (stats.missed, stats.dropped, net.client.stats.dropped) == (0, {}, {})
    assert stats.recovered > 1500


@given(st.floats(0.01, 10), st.floats(0.001, 1), st.integers(1, 10**7))
def test_steady_traffic_is_its_rate_times_the_deadline_until_it_has_long_stopped(
    deadline, gap, rate
):
    traffic, gap = Traffic(deadline, 0.0), max(gap, deadline / 50)
    for step in range(1, 100):
        traffic.observe(total := rate * step * gap, step * gap)
    assert traffic.peak == pytest.approx(rate * deadline)
    for second in range(1, 200):
        traffic.observe(total, 100 * gap + second)
    assert traffic.peak == 0


def test_at_the_servers_bound_the_greedy_give_way_and_an_honest_session_goes_on(caplog):
    crowd = Crowd(32 * MIB)
    honest, others = greedy.honest_among_greedy(crowd, sessions=4, lanes=25)
    assert 24 * MIB < crowd.peak <= 32 * MIB
    assert sum(map(holds, crowd.clients)) <= 32 * MIB
    assert all(shed(each) and not each.served.outcome for each in others)
    stats = honest.served.stats()
    assert (honest.delivered, stats.missed, stats.dropped) == (25, 0, {})
    assert stats.recovered
    assert caplog.text.count("limit of 32 MiB of memory is reached") == 1
    assert crowd.join().served


def test_a_session_whose_traffic_explains_its_size_gives_way_after_smaller_ones():
    crowd = Crowd(16 * MIB)
    busy = crowd.join(deadline=10, delivery="playout")
    busy.send(*[bytes(50_000)] * 130)
    others = [crowd.join() for _ in range(4)]
    for each in others:
        each.inject(greedy.full_lanes(range(5)))
    assert holds(busy) > 6 * MIB > max(map(holds, others))
    assert not shed(busy)
    assert any(map(shed, others))


def test_messages_that_wait_for_playout_give_way_too():
    crowd = Crowd(16 * MIB)
    client = crowd.join(deadline=10, delivery="playout")
    for _ in range(200):
        client.send(*[bytes(1300)] * 50)
        crowd.run(0.005)
    assert holds(client) < 16 * MIB
    assert 0 < client.delivered <= shed(client)


def test_a_session_that_cannot_give_way_is_ended(caplog):
    crowd = Crowd(16 * MIB)
    modest, lavish = crowd.join(), crowd.join("elastic:deadline=10s,burst=9s")
    lavish.served.send([bytes(15 * MIB)], crowd.now)
    crowd.run(1.1)
    assert str(lavish.served.outcome) == "the server is at its limit of memory"
    assert lavish.bond.stream.outcome
    assert not modest.served.outcome
    assert "are ended; raise --max-memory" in caplog.text


def test_a_server_refuses_sessions_and_codes_that_it_has_no_room_for():
    crowd = Crowd(16 * MIB)
    assert isinstance(failure := crowd.join(large_code()).bond.failure, RefusedError)
    assert "need a --max-memory of" in str(failure)
    assert sum(bool(crowd.join().connection) for _ in range(34)) == 32


def test_ended_sessions_that_are_kept_take_no_place_and_their_messages_go_first():
    crowd, kept = Crowd(16 * MIB), []
    for _ in range(40):
        kept.append(client := crowd.join())
        client.is_read = False
        client.send(bytes(MIB // 2))
        crowd.run(0.05)
        client.served.lose("its handler hangs", crowd.now)
        crowd.clients.remove(client)
    assert 12 * MIB < sum(map(holds, kept)) == crowd.pool.held < 16 * MIB
    assert (shed(kept[0]), shed(kept[-1])) == (1, 0)


def test_a_one_way_listener_is_bounded_too(small_base):
    air = Air("elastic:deadline=100ms,burst=0ms")
    hearer = air.join()
    air.play(1)
    sender = air.sender.stream.sender
    for packet in greedy.full_lanes(range(20)):
        sender.tell(sender.paths[0], MEDIA, packet, air.now)
        air.run(0.005)
    [stream] = hearer.streams
    assert stream.memory.held < SMALL
    assert stream.counters.dropped["memory"] > 10


@pytest.mark.parametrize("carrier", ["udp", "quic"])
async def test_memory_returns_to_the_server_when_a_session_ends(carrier):
    seen = []

    async def handler(session):
        await session.recv()
        pool = session._stream.memory._pool
        seen.append((pool, pool.held))

    gc.disable()
    try:
        async with (
            serve(handler, f"{carrier}://127.0.0.1:0", max_memory=20 * MIB) as server,
            connect(server.url, pin=server.pin) as session,
        ):
            await session.send(b"hello")
            assert [each async for each in session] == []
        [(pool, held)] = seen
        assert held > 0
        assert (pool.limit, pool.held) == (20 * MIB, 0)
    finally:
        gc.enable()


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


@pytest.mark.parametrize(
    ("limit", "cause"), [(512, "at least 16 MiB, not 512 bytes"), ("1GiB", "must be a number")]
)
async def test_a_bad_limit_is_named(limit, cause):
    with pytest.raises(ConfigError, match=cause):
        serve(print, "udp://127.0.0.1:0", max_memory=limit)


def test_sizes():
    assert [parse_memory(each) for each in ("512MiB", "1.5 GB")] == [512 * MIB, 1_500_000_000]
    with pytest.raises(ConfigError, match="a size with a unit"):
        parse_memory("512")


async def test_the_flag_sets_it():
    with started("recv", "udp://127.0.0.1:0", "--max-memory", "16MiB") as recv:
        url = f"udp://{recv.listening()}"
        with pytest.raises(RefusedError, match="need a --max-memory of"):
            await connect(url, code=large_code())


def test_a_full_server_still_takes_a_path_of_a_session_that_it_has():
    options, link = Options(pool=Pool(16 * MIB)), (Netem(delay=0.01),) * 2
    net = Network(None, server_options=options, more_paths=[link])
    net.unplug(net.links[1])
    net.connect()
    others = [Stream(net.terms, options, 1300, Counters(), net.now) for _ in range(31)]
    assert not options.pool.admits(others[0].terms.code)
    net.plug_in(net.links[1])
    net.run(1)
    assert [path.state for path in net.client.stats.paths] == ["idle", "idle"]


def test_the_default_limit_has_room_for_every_session_that_is_allowed():
    assert default_limit(1024) == 1024 * MIB
    assert default_limit(4000) == 2000 * MIB


def test_messages_that_are_given_up_for_memory_have_a_cause():
    delivery = Delivery(Terms.choose(), counters := Counters(), Inbox(counters))
    delivery.add(100, [b"x"], False, 0.0, 0.0, 0.0)
    delivery.shed(10**6, 0.0)
    assert counters.findings().counts()["local"] == counters.lost == 100
