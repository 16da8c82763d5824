"""Sessions left running on an open network, on both carriers, in virtual time."""

import gc
import tracemalloc
from random import Random

import pytest

from midaslink.fec import FrameTooLargeError
from midaslink.transport import ConnectError, SessionLostError

from support.pair import CLIENT, Pair, address
from support.samples import KEY, MIDAS, RESHAPED, message

ELASTIC = "elastic:deadline=100ms,burst=70ms"
ELSEWHERE = address("192.0.2.2", 50000)


@pytest.fixture(params=["udp", "udp-keyed", "quic", "quic-keyed"])
def network(request):
    carrier, _, keyed = request.param.partition("-")

    def make(code=MIDAS, client=None, server=None, **parameters):
        key = KEY if keyed else None
        options = {"client_options": client, "server_options": server}
        return Pair(code, carrier=carrier, key=key, **options, **parameters)

    return make


@pytest.mark.slow
@pytest.mark.parametrize("code", [MIDAS, RESHAPED, ELASTIC, "none"])
@pytest.mark.parametrize("mtu", [1280, 1420])
def test_every_size_is_carried_whole_or_refused_at_once(network, code, mtu):
    pair = network(code, mtu=mtu, netem="delay 20ms limit 9999").connect()
    largest, carried = pair.client.max_size, []
    for size in (0, 1, min(largest, 200_000), largest + 1, 1316, 1472, 65_507, 1):
        data = message(size, size)
        if size > largest:
            with pytest.raises(FrameTooLargeError):
                pair.client.send(data)
        else:
            pair.client.send(data)
            carried.append(data)
        pair.run(0.01)
    pair.check(size=None)
    assert [each.data for each in pair.server.messages] == carried
    assert max(len(each[1]) for each in pair.log + pair.replies) + 48 <= mtu


def test_bursts_are_repaired_and_reordering_is_not_loss(network):
    pair = network(ELASTIC).connect()
    pair.impair("delay 20ms outage 65ms every 200ms")
    pair.play(300, 0.003)
    pair.impair("delay 40ms 20ms")
    pair.play(300, 0.003)
    stats = pair.check()
    assert stats.missed == 0
    assert stats.recovered > 50


@pytest.mark.slow
@pytest.mark.parametrize("drift", [1e-4, -1e-4])
def test_drifting_clocks_leave_delays_and_misses_right(network, drift):
    pair = network(ELASTIC, client_clock=lambda now: now * (1 + drift)).connect()
    hours = 2 if pair.carrier == "udp" and not pair.key else 0.05
    pair.play(int(hours * 3600), 1, size=10)
    pair.down = True
    pair.play(1, 0.05, size=10)
    pair.down = False
    stats = pair.check(10)
    assert (stats.missed, stats.recovered) == (0, 1)
    assert stats.delay_p99 < 0.001
    assert pair.server.messages[-1].delay == pytest.approx(0.094, abs=0.002)


@pytest.mark.parametrize("wait", [0.3, 3.3, 7])
def test_the_client_may_start_first(network, wait):
    pair = network()
    pair.down = True
    pair.run(wait)
    pair.down, started = False, pair.now
    pair.run(3, until=lambda: pair.server.connected)
    assert pair.now - started < 1.5


@pytest.mark.parametrize("busy", [True, False])
def test_a_restarted_server_is_noticed_and_old_repairs_never_mix_with_new_data(network, busy):
    pair = network().connect()
    pair.play(30)
    old, restarted = [packet for _, packet in pair.log], pair.now
    pair.restart_server()
    while not pair.client.outcome:
        pair.client.send(b"old") if busy else None
        pair.run(0.01)
    assert "restarted" in str(pair.client.outcome)
    pair.dial()
    pair.run(3, until=lambda: pair.server.connected)
    assert pair.now - restarted < 2

    pair.run(0.2)
    for packet in old[-30:]:
        pair.to_server([packet], CLIENT)
    pair.play(10, size=300)
    pair.down = True
    pair.play(9, size=300)
    pair.down = False
    assert pair.check(300).recovered == 9


def test_a_forged_reset_does_not_end_a_live_session(network):
    pair = network().connect()
    for _ in range(100):
        pair.inject_reply(b"\x05" + pair.log[-1][1][:12])
        pair.play(1, 0.05)
    assert pair.check().direct == 100


def test_a_session_follows_the_client_to_a_new_port(network):
    pair = network(ELASTIC).connect()
    pair.play(20)
    pair.move_client(ELSEWHERE)
    for sequence in range(40):
        pair.play(1)
        pair.server.send(message(sequence))
    assert pair.server.peer == ELSEWHERE
    assert pair.check().missed == 0
    assert pair.client.sequences[-30:] == list(range(10, 40))


def test_replayed_and_forged_packets_do_not_move_the_reply_address(network):
    pair = network().connect()
    pair.play(20)
    pair.run(0.5)
    pair.replies.clear()
    for _, packet in pair.log[-25:]:
        pair.to_server([packet], ELSEWHERE)
        pair.to_server([packet[:-1] + bytes([packet[-1] ^ 1])], ELSEWHERE)
    pair.run(2)
    assert {path for _, _, path in pair.replies} == {CLIENT}


def test_a_copy_that_wins_the_race_from_elsewhere_does_not_keep_the_session(network):
    pair = network().connect()
    pair.drop = lambda packet: pair.to_server([packet], ELSEWHERE)
    pair.play(1)
    pair.drop = lambda packet: False
    pair.play(100)
    assert pair.server.peer == CLIENT
    assert pair.check().missed == 0


def test_bad_packets_change_only_a_counter(network):
    pair, rng = network().connect(), Random(7)
    pair.play(30)
    pair.run(0.5)
    server, before = pair.server, pair.server.stats
    for _, packet in list(pair.log):
        place = rng.randrange(len(packet))
        flipped = (
            packet[:place] + bytes([packet[place] ^ 1 << rng.randrange(8)]) + packet[place + 1 :]
        )
        for bad in (packet, packet[:place], flipped, rng.randbytes(place), packet[:20] + bytes(50)):
            for path in (CLIENT, ELSEWHERE):
                replies = len(pair.replies)
                pair.to_server([bad], path)
                answers = [each for _, each, to in pair.replies[replies:] if to == ELSEWHERE]
                assert sum(map(len, answers)) <= len(bad)
    assert pair.server is server
    after = pair.server.stats
    assert (after.direct, after.recovered, after.missed) == (before.direct, 0, 0)
    assert sum(pair.rejected.values()) + sum(after.rejected.values()) > 100
    pair.play(30)
    assert pair.check().direct == 60


def test_bad_packets_do_not_disturb_a_client(network):
    pair, rng = network().connect(), Random(8)
    for _, packet, _ in list(pair.replies):
        for bad in (packet, packet[: len(packet) // 2], rng.randbytes(len(packet)), b"", b"\4"):
            pair.inject_reply(bad)
    pair.play(30)
    assert pair.check().direct == 30


def test_a_replayed_handshake_opens_no_session(network):
    pair = network().connect()
    pair.close()
    pair.run(1)
    for _, packet in pair.log:
        assert None not in pair.answers_to(packet, CLIENT)


def test_before_its_address_is_proved_a_client_costs_nothing_and_gets_less_than_it_sent(network):
    pair = network()
    pair.run(0.001)
    request = pair.log[0][1]
    for port in range(1, 200):
        [reply] = pair.answers_to(request, address("192.0.2.9", port))
        assert isinstance(reply, bytes)
        assert len(reply) <= len(request)
    assert pair.inside.server_paths == 0


def test_a_full_server_says_so(network):
    pair = network()
    for _ in range(4):
        pair.connect()
        pair.dial_again()
    with pytest.raises(ConnectError, match="limit of 4 sessions"):
        pair.connect()


@pytest.mark.parametrize(
    ("spec", "limit"),
    [(b"midas:N=2,B=900,T=999999", "limit of 8,192"), (b"elastic:deadline=1h", "limits of 10ms")],
)
def test_a_peer_with_an_extreme_code_is_refused_before_anything_is_allocated(
    network, spec, limit, patch
):
    patch.offered_code(spec)
    pair = network()
    tracemalloc.start()
    try:
        with pytest.raises(ConnectError, match=limit):
            pair.connect()
        assert tracemalloc.get_traced_memory()[1] < 3_000_000
    finally:
        tracemalloc.stop()


def test_an_idle_session_is_kept_alive_and_a_dead_one_ends(network):
    pair = network().connect()
    pair.run(100)
    assert not pair.client.outcome
    pair.down = True
    pair.run(32)
    assert isinstance(pair.server.outcome, SessionLostError)
    assert pair.inside.server_paths == 0


def test_the_rate_cap_holds_on_the_wire_and_stale_packets_are_counted(network):
    pair = network(ELASTIC, client={"max_rate": 2e6}).connect()
    pair.log.clear()
    start = pair.now
    pair.play(800, 1316 * 8 / 4e6, size=1316)  # twice the cap, and heedless of `wait_for`
    assert sum(len(packet) + 28 for _, packet in pair.log) * 8 / (pair.now - start) < 2.04e6
    assert pair.client.stats.dropped["stale"] > 500


def test_a_sender_that_waits_its_turn_under_a_cap_loses_nothing(network):
    pair = network("elastic:deadline=200ms,burst=50ms", client={"max_rate": 2e6}).connect()
    start = pair.now
    for sequence in range(300):
        pair.run(pair.client.wait_for(1316) + 1e-6)
        pair.client.send(message(sequence, 1316))
    assert 300 * 1316 * 8 / (pair.now - start) > 1e6
    assert pair.check(1316).missed == 0
    with pytest.raises(FrameTooLargeError, match="rate cap"):
        network(ELASTIC, client={"max_rate": 2e6}).connect().client.send(bytes(30_000))


@pytest.mark.slow
def test_memory_levels_off_under_loss_jitter_and_churn(network):
    pair, counts = network(ELASTIC), []
    for _ in range(12):
        pair.impair("delay 20ms", "delay 20ms")
        pair.connect()
        pair.impair("delay 30ms 10ms loss gemodel 2% 20%")
        pair.play(100, 0.004)
        pair.check()
        pair.run(40)
        pair.log.clear()
        pair.replies.clear()
        pair.client.messages.clear()
        pair.dial_again()
        gc.collect()
        counts.append(len(gc.get_objects()))
    assert counts[-1] <= counts[3] + 100
