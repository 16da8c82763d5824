"""Sessions left running on an open network, on both carriers, in virtual time."""

import gc
import tracemalloc
from random import Random

import pytest

from midaslink.fec import FrameTooLargeError
from midaslink.transport import ConnectError, SessionLostError
from midaslink.transport.inputs.address import Path
from midaslink.transport.session.terms.options import Options
from midaslink.transport.session.terms.terms import Terms

from support.virtual import CLIENT, KEY, MIDAS, RESHAPED, Network, message

ELASTIC = "elastic:deadline=100ms,burst=70ms"
ELSEWHERE = Path(("192.0.2.2", 50000))


@pytest.fixture(params=["udp", "udp-keyed", "quic", "quic-keyed"])
def network(request):
    carrier, _, keyed = request.param.partition("-")

    def make(code=MIDAS, client=None, server=None, **terms):
        key = KEY if keyed else None
        ends = {
            "client_options": Options(key=key, **client or {}),
            "server_options": Options(key=key, **server or {}),
        }
        return Network(code, carrier=carrier, **ends, **terms)

    return make


@pytest.mark.parametrize("code", [MIDAS, RESHAPED, ELASTIC, "none"])
@pytest.mark.parametrize("mtu", [1280, 1420])
def test_every_size_is_carried_whole_or_refused_at_once(network, code, mtu):
    net = network(code, mtu=mtu, netem="delay 20ms limit 9999").connect()
    largest, carried = net.client.stream.sender.max_size, []
    for size in (0, 1, min(largest, 200_000), largest + 1, 1316, 1472, 65_507, 1):
        data = message(size, size)
        if size > largest:
            with pytest.raises(FrameTooLargeError):
                net.client.send(data)
        else:
            net.client.send(data)
            carried.append(data)
        net.run(0.01)
    net.check(size=None)
    assert [each.data for each in net.server.messages] == carried
    assert max(len(each[1]) for each in net.log + net.replies) + 48 <= mtu


def test_bursts_are_repaired_and_reordering_is_not_loss(network):
    net = network(ELASTIC).connect()
    net.impair("delay 20ms outage 65ms every 200ms")
    net.stream(300, 0.003)
    net.impair("delay 40ms 20ms")
    net.stream(300, 0.003)
    stats = net.check()
    assert stats.missed == 0
    assert stats.recovered > 50


@pytest.mark.parametrize("drift", [1e-4, -1e-4])
def test_drifting_clocks_leave_delays_and_misses_right(network, drift):
    net = network(ELASTIC, client_clock=lambda now: now * (1 + drift)).connect()
    hours = 2 if net.url.carrier == "udp" and not net.client_options.key else 0.05
    net.stream(int(hours * 3600), 1, size=10)
    net.down = True
    net.stream(1, 0.05, size=10)
    net.down = False
    stats = net.check(10)
    assert (stats.missed, stats.recovered) == (0, 1)
    assert stats.delay_p99 < 0.001
    assert net.server.messages[-1].delay == pytest.approx(0.094, abs=0.002)


@pytest.mark.parametrize("wait", [0.3, 3.3, 7])
def test_the_client_may_start_first(network, wait):
    net = network()
    net.down = True
    net.run(wait)
    net.down, started = False, net.now
    net.run(3, until=lambda: net.server.stream)
    assert net.now - started < 1.5


@pytest.mark.parametrize("busy", [True, False])
def test_a_restarted_server_is_noticed_and_old_repairs_never_mix_with_new_data(network, busy):
    net = network().connect()
    net.stream(30)
    old, restarted = [packet for _, packet in net.log], net.now
    net.restart_server()
    while not net.client.stream.outcome:
        net.client.send(b"old") if busy else None
        net.run(0.01)
    assert "restarted" in str(net.client.stream.outcome)
    net.dial()
    net.run(3, until=lambda: net.server.stream)
    assert net.now - restarted < 2

    net.run(0.2)
    for packet in old[-30:]:
        net.to_server([packet], CLIENT)
    net.stream(10, size=300)
    net.down = True
    net.stream(9, size=300)
    net.down = False
    assert net.check(300).recovered == 9


def test_a_forged_reset_does_not_end_a_live_session(network):
    net = network().connect()
    for _ in range(100):
        net.reverse.push(b"\x05" + net.log[-1][1][:12], CLIENT, net.now)
        net.stream(1, 0.05)
    assert net.check().direct == 100


def test_a_session_follows_the_client_to_a_new_port(network):
    net = network(ELASTIC).connect()
    net.stream(20)
    net.links[0].client_path = ELSEWHERE
    for sequence in range(40):
        net.stream(1)
        net.server.send(message(sequence))
    assert net.server.connection.path == ELSEWHERE
    assert net.check().missed == 0
    assert net.client.sequences[-30:] == list(range(10, 40))


def test_replayed_and_forged_packets_do_not_move_the_reply_address(network):
    net = network().connect()
    net.stream(20)
    net.run(0.5)
    net.replies.clear()
    for _, packet in net.log[-25:]:
        net.to_server([packet], ELSEWHERE)
        net.to_server([packet[:-1] + bytes([packet[-1] ^ 1])], ELSEWHERE)
    net.run(2)
    assert {path for _, _, path in net.replies} == {CLIENT}


def test_a_copy_that_wins_the_race_from_elsewhere_does_not_keep_the_session(network):
    net = network().connect()
    net.drop = lambda packet: net.to_server([packet], ELSEWHERE)
    net.stream(1)
    net.drop = lambda packet: False
    net.stream(100)
    assert net.server.connection.path == CLIENT
    assert net.check().missed == 0


def test_bad_packets_change_only_a_counter(network):
    net, rng = network().connect(), Random(7)
    net.stream(30)
    net.run(0.5)
    connection, before = net.server.connection, net.server.stats
    for _, packet in list(net.log):
        place = rng.randrange(len(packet))
        flipped = (
            packet[:place] + bytes([packet[place] ^ 1 << rng.randrange(8)]) + packet[place + 1 :]
        )
        for bad in (packet, packet[:place], flipped, rng.randbytes(place), packet[:20] + bytes(50)):
            for path in (CLIENT, ELSEWHERE):
                replies = len(net.replies)
                net.to_server([bad], path)
                answers = [each for _, each, to in net.replies[replies:] if to == ELSEWHERE]
                assert sum(map(len, answers)) <= len(bad)
    assert net.server.connection is connection
    after = net.server.stats
    assert (after.direct, after.recovered, after.missed) == (before.direct, 0, 0)
    assert sum(net.listener.rejected.values()) + sum(after.rejected.values()) > 100
    net.stream(30)
    assert net.check().direct == 60


def test_bad_packets_do_not_disturb_a_client(network):
    net, rng = network().connect(), Random(8)
    for _, packet, _ in list(net.replies):
        for bad in (packet, packet[: len(packet) // 2], rng.randbytes(len(packet)), b"", b"\4"):
            net.reverse.push(bad, CLIENT, net.now)
    net.stream(30)
    assert net.check().direct == 30


def test_a_replayed_handshake_opens_no_session(network):
    net = network().connect()
    net.close()
    net.run(1)
    for _, packet in net.log:
        assert all(isinstance(t, bytes) for t in net.listener.receive([packet], CLIENT, net.now))


def test_before_its_address_is_proved_a_client_costs_nothing_and_gets_less_than_it_sent(network):
    net = network()
    net.run(0.001)
    request = net.log[0][1]
    for port in range(1, 200):
        [reply] = net.listener.receive([request], Path(("192.0.2.9", port)), net.now)
        assert isinstance(reply, bytes)
        assert len(reply) <= len(request)
    assert not net.listener._legs


def test_a_full_server_says_so(network):
    net = network()
    for _ in range(4):
        net.connect()
        net.server.connection = None
        net.dial()
    with pytest.raises(ConnectError, match="limit of 4 sessions"):
        net.connect()


@pytest.mark.parametrize(
    ("spec", "limit"),
    [(b"midas:N=2,B=900,T=999999", "limit of 8,192"), (b"elastic:deadline=1h", "limits of 10ms")],
)
def test_a_peer_with_an_extreme_code_is_refused_before_anything_is_allocated(
    network, spec, limit, monkeypatch
):
    honest = Terms.pack
    monkeypatch.setattr(Terms, "pack", lambda self: honest(self)[:13] + bytes([len(spec)]) + spec)
    net = network()
    tracemalloc.start()
    try:
        with pytest.raises(ConnectError, match=limit):
            net.connect()
        assert tracemalloc.get_traced_memory()[1] < 3_000_000
    finally:
        tracemalloc.stop()


def test_an_idle_session_is_kept_alive_and_a_dead_one_ends(network):
    net = network().connect()
    net.run(100)
    assert not net.client.stream.outcome
    net.down = True
    net.run(32)
    assert isinstance(net.server.stream.outcome, SessionLostError)
    assert not net.listener._legs


def test_the_rate_cap_holds_on_the_wire_and_stale_packets_are_counted(network):
    net = network(ELASTIC, client={"max_rate": 2e6}).connect()
    net.log.clear()
    start = net.now
    net.stream(800, 1316 * 8 / 4e6, size=1316)  # twice the cap, and heedless of `wait_for`
    assert sum(len(packet) + 28 for _, packet in net.log) * 8 / (net.now - start) < 2.04e6
    assert net.client.stats.dropped["stale"] > 500


def test_a_sender_that_waits_its_turn_under_a_cap_loses_nothing(network):
    net = network("elastic:deadline=200ms,burst=50ms", client={"max_rate": 2e6}).connect()
    start = net.now
    for sequence in range(300):
        net.run(net.client.stream.wait_for(1316, net.client.now) + 1e-6)
        net.client.send(message(sequence, 1316))
    assert 300 * 1316 * 8 / (net.now - start) > 1e6
    assert net.check(1316).missed == 0
    with pytest.raises(FrameTooLargeError, match="rate cap"):
        network(ELASTIC, client={"max_rate": 2e6}).connect().client.send(bytes(30_000))


def test_memory_levels_off_under_loss_jitter_and_churn(network):
    net, counts = network(ELASTIC), []
    for _ in range(12):
        net.impair("delay 20ms", "delay 20ms")
        net.connect()
        net.impair("delay 30ms 10ms loss gemodel 2% 20%")
        net.stream(100, 0.004)
        net.check()
        net.run(40)
        net.log.clear()
        net.replies.clear()
        net.client.messages.clear()
        net.server.connection = None
        net.dial()
        gc.collect()
        counts.append(len(gc.get_objects()))
    assert counts[-1] <= counts[3] + 100
