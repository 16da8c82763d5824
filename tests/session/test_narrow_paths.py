"""A deadline alone on paths that narrow, stall or have short queues, in virtual time."""

import pytest

from support.pair import Pair
from support.pair.wire import RESENT
from support.samples import message

SIZE = 1316


def session(deadline, delay="30ms", carrier="udp"):
    path = f"delay {delay}"
    pair = Pair(None, deadline=deadline, netem=path, reverse=path, carrier=carrier, lag=0.0005)
    return pair.connect()


def send(pair, seconds, rate):
    """Gives the sequence numbers."""
    first, interval = pair.client.stats.sent, SIZE * 8 / rate
    pair.play(round(seconds / interval), interval, SIZE)
    return set(range(first, pair.client.stats.sent))


def on_time(pair):
    return {
        each.sequence for each in pair.server.messages if each.delay <= pair.parameters.deadline
    }


def test_on_a_path_with_room_nothing_waits():
    pair = session(0.1)
    pair.impair("delay 30ms rate 50mbit limit 500000b")
    for _ in range(150):
        packets = len(pair.log)
        pair.client.send(*[bytes(SIZE)] * 12)
        assert len(pair.log) >= packets + 12
        pair.run(1 / 30)
    assert pair.check(size=None).missed == 0


@pytest.mark.slow
@pytest.mark.parametrize("carrier", ["udp", "quic"])
def test_an_uplink_that_falls_is_kept_busy_and_is_whole_within_a_second_of_its_return(carrier):
    pair = session(0.2, carrier=carrier)
    pair.impair("delay 30ms rate steps 4s 5mbit 7s 200kbit 60s 5mbit limit 280000b")
    send(pair, 4, 3e6)
    send(pair, 4, 3e6)  # what was sent before the news of the fall takes over 3 s to drain
    assert pair.client.stats.usable_rate == pytest.approx(0.17e6, rel=0.3)
    in_the_dip = send(pair, 3, 3e6)
    send(pair, 1, 3e6)
    assert pair.client.stats.usable_rate > 3e6
    afterwards = send(pair, 2, 3e6)
    stats = pair.check(SIZE)
    assert afterwards <= on_time(pair)
    assert len(in_the_dip & on_time(pair)) * SIZE * 8 / 3 > 0.1e6
    assert stats.lost == pytest.approx(pair.client.stats.dropped["backlog"], abs=5)
    assert pair.tally().overflowed == 0


def test_a_large_message_is_dropped_whole():
    pair = session(0.2)
    pair.impair("delay 30ms rate 1mbit limit 280000b")
    pair.play(150, 1 / 30, size=8000)
    stats = pair.check(8000)
    assert stats.lost == pair.client.stats.dropped["backlog"] > 50
    assert stats.direct + stats.recovered > 50


@pytest.mark.slow
@pytest.mark.parametrize(("deadline", "most_missed"), [(0.3, 0), (0.15, 0.11 * 4)])
def test_a_stall_costs_only_what_it_made_late_and_nothing_is_spent_on_it(deadline, most_missed):
    pair = session(deadline, "12ms")
    send(pair, 4, 4e6)
    before = pair.client.stats
    pair.impair("delay 12ms stall 250ms every 2s limit 10000")
    sent = send(pair, 10, 4e6)
    after = pair.client.stats
    pair.check(SIZE)
    assert len(sent - on_time(pair)) <= most_missed * 4e6 / 8 / SIZE
    assert (after.wire_bytes - before.wire_bytes) / (len(sent) * SIZE) < 1.05
    assert not [packet for _, packet in pair.log if packet[0] == RESENT]


def test_behind_another_flows_queue_nothing_is_held_back(tmp_path):
    (tmp_path / "delays").write_text("".join(f"{ms}\n" for ms in range(150)))
    pair = session(0.2)
    pair.impair(f"delay 30ms delay trace {tmp_path / 'delays'} every 20ms")
    send(pair, 10, 4e6)
    assert pair.check(SIZE).missed == 0
    assert pair.client.stats.usable_rate is None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "most_lost"),
    [("10mbit limit 12000b", 4), ("20mbit limit 4500b", 26), ("1gbit limit 9000b", 2)],
)
def test_frames_are_paced_once_they_have_overflowed_a_short_queue(link, most_lost):
    pair = session(0.1, "50ms")
    pair.impair(f"delay 50ms rate {link}")

    def frames(count):
        before = pair.tally().overflowed
        for _ in range(count):
            first = pair.client.sent
            pair.client.send(*(message(n, SIZE) for n in range(first, first + 16)))
            pair.run(1 / 30)
        return pair.tally().overflowed - before

    assert frames(30) > 0
    assert frames(300) <= most_lost  # unpaced, each of them would lose seven or more
    pair.check(SIZE)


def test_a_jump_of_the_peers_clock_is_not_a_queue():
    pair = session(0.1)
    pair.impair("delay 30ms rate 5mbit")
    send(pair, 2, 4e6)
    pair.server.clock = lambda now: now + 20
    before = pair.client.stats.dropped.get("backlog", 0)
    send(pair, 4, 4e6)
    assert pair.client.stats.dropped.get("backlog", 0) - before < 20


def burst(pair, count):
    """Gives how many of so many messages at once were missed."""
    before = pair.server.stats.missed
    pair.client.send(*[bytes(SIZE)] * count)
    pair.run(1)
    pair.client.send(b"")  # shows a loss at the tail
    pair.run(0.5)
    return pair.server.stats.missed - before


@pytest.mark.parametrize(("jitter", "deadline"), [("10ms", 0.1), ("30ms", 0.2)])
def test_jitter_does_not_make_a_wide_path_drop_keyframes(jitter, deadline):
    pair = session(deadline, "40ms")
    pair.impair(f"delay 40ms {jitter} rate 50mbit limit 10000")
    for frame in range(300):
        pair.client.send(*[bytes(SIZE)] * (2 if frame % 30 else 50))
        pair.run(1 / 30)
    assert pair.check(size=None).missed == 0
    assert pair.client.stats.usable_rate is None


def test_a_rate_that_was_measured_before_a_pause_holds_nothing_back():
    pair = session(0.1)
    pair.impair("delay 30ms rate 300kbit")
    send(pair, 2, 1e6)
    assert pair.client.stats.dropped["backlog"] > 0
    pair.impair("delay 30ms")
    pair.run(5)
    assert burst(pair, 50) == 0


def test_a_dead_way_back_is_not_taken_for_a_stall_long_after_the_last():
    pair = session(0.1, "20ms")
    pair.impair("delay 20ms stall 200ms every 1s")
    send(pair, 2, 1e6)
    pair.impair("delay 20ms")
    send(pair, 21, 1e5)
    pair.impair("delay 20ms", "loss 100%")
    unheard = send(pair, 4, 1e6)
    pair.run(1)
    assert unheard <= on_time(pair)


def test_dropped_messages_do_not_count_as_payload():
    pair = session(0.1)
    pair.impair("delay 30ms rate 300kbit")
    send(pair, 4, 1e6)
    pair.check(SIZE)
    stats = pair.client.stats
    assert stats.payload_bytes == (stats.sent - stats.dropped["backlog"]) * SIZE
    assert stats.overhead > 0


def test_a_fast_and_even_stream_is_protected_under_a_little_jitter():
    pair = session(0.1, "50ms")
    pair.impair("delay 50ms 0.2ms rate 1gbit limit 100000")
    send(pair, 1, 50e6)
    assert pair.client.stats.burst > 0.05


def capped(rate):
    path = "delay 20ms"
    options = {"max_rate": rate}
    return Pair(None, deadline=0.1, netem=path, reverse=path, client_options=options).connect()


def test_probes_do_not_use_up_a_low_rate_cap():
    pair = capped(64e3)
    pair.play(20, 1, size := pair.client.max_size)
    assert pair.check(size).missed == 0


def test_repairs_leave_a_rate_cap_to_the_messages_that_it_let_in():
    pair = capped(1e6)
    for _ in range(3000):
        if not pair.client.wait_for(500):
            pair.client.send(bytes(500))
        pair.run(0.001)
    assert pair.check(size=None).missed == 0
