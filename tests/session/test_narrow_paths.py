"""A deadline alone on paths that narrow, stall or have short queues, in virtual time."""

import pytest

from midaslink.transport.session.terms.options import Options
from midaslink.transport.session.wire.packets import RESENT

from support.virtual import Network, message

SIZE = 1316


def session(deadline, delay="30ms", carrier="udp"):
    path = f"delay {delay}"
    net = Network(None, deadline=deadline, netem=path, reverse=path, carrier=carrier, lag=0.0005)
    return net.connect()


def send(net, seconds, rate):
    """Gives the sequence numbers."""
    first, interval = net.client.stats.sent, SIZE * 8 / rate
    net.stream(round(seconds / interval), interval, SIZE)
    return set(range(first, net.client.stats.sent))


def on_time(net):
    return {each.sequence for each in net.server.messages if each.delay <= net.terms.deadline}


def test_on_a_path_with_room_nothing_waits():
    net = session(0.1)
    net.impair("delay 30ms rate 50mbit limit 500000b")
    for _ in range(150):
        packets = len(net.log)
        net.client.send(*[bytes(SIZE)] * 12)
        assert len(net.log) >= packets + 12
        net.run(1 / 30)
    assert net.check(size=None).missed == 0


@pytest.mark.parametrize("carrier", ["udp", "quic"])
def test_an_uplink_that_falls_is_kept_busy_and_is_whole_within_a_second_of_its_return(carrier):
    net = session(0.2, carrier=carrier)
    net.impair("delay 30ms rate steps 4s 5mbit 7s 200kbit 60s 5mbit limit 280000b")
    send(net, 4, 3e6)
    send(net, 4, 3e6)  # what was sent before the news of the fall takes over 3 s to drain
    assert net.client.stats.usable_rate == pytest.approx(0.17e6, rel=0.3)
    in_the_dip = send(net, 3, 3e6)
    send(net, 1, 3e6)
    assert net.client.stats.usable_rate > 3e6
    afterwards = send(net, 2, 3e6)
    stats = net.check(SIZE)
    assert afterwards <= on_time(net)
    assert len(in_the_dip & on_time(net)) * SIZE * 8 / 3 > 0.1e6
    assert stats.lost == pytest.approx(net.client.stats.dropped["backlog"], abs=5)
    assert net.forward.tally.overflowed == 0


def test_a_large_message_is_dropped_whole():
    net = session(0.2)
    net.impair("delay 30ms rate 1mbit limit 280000b")
    net.stream(150, 1 / 30, size=8000)
    stats = net.check(8000)
    assert stats.lost == net.client.stats.dropped["backlog"] > 50
    assert stats.direct + stats.recovered > 50


@pytest.mark.parametrize(("deadline", "most_missed"), [(0.3, 0), (0.15, 0.11 * 4)])
def test_a_stall_costs_only_what_it_made_late_and_nothing_is_spent_on_it(deadline, most_missed):
    net = session(deadline, "12ms")
    send(net, 4, 4e6)
    before = net.client.stats
    net.impair("delay 12ms stall 250ms every 2s limit 10000")
    sent = send(net, 10, 4e6)
    after = net.client.stats
    net.check(SIZE)
    assert len(sent - on_time(net)) <= most_missed * 4e6 / 8 / SIZE
    assert (after.wire_bytes - before.wire_bytes) / (len(sent) * SIZE) < 1.05
    assert not [packet for _, packet in net.log if packet[0] == RESENT]


def test_behind_another_flows_queue_nothing_is_held_back(tmp_path):
    (tmp_path / "delays").write_text("".join(f"{ms}\n" for ms in range(150)))
    net = session(0.2)
    net.impair(f"delay 30ms delay trace {tmp_path / 'delays'} every 20ms")
    send(net, 10, 4e6)
    assert net.check(SIZE).missed == 0
    assert net.client.stats.usable_rate is None


@pytest.mark.parametrize("link", ["10mbit limit 12000b", "20mbit limit 4500b", "1gbit limit 9000b"])
def test_frames_are_paced_once_they_have_overflowed_a_short_queue(link):
    net = session(0.1, "50ms")
    net.impair(f"delay 50ms rate {link}")

    def frames(count):
        before = net.forward.tally.overflowed
        for _ in range(count):
            first = net.client.stream.counters.sent
            net.client.send(*(message(n, SIZE) for n in range(first, first + 16)))
            net.run(1 / 30)
        return net.forward.tally.overflowed - before

    assert frames(30) > 0
    assert frames(300) < 30  # unpaced, each of them would lose seven or more
    net.check(SIZE)


def test_a_jump_of_the_peers_clock_is_not_a_queue():
    net = session(0.1)
    net.impair("delay 30ms rate 5mbit")
    send(net, 2, 4e6)
    net.server.clock = lambda now: now + 20
    before = net.client.stats.dropped.get("backlog", 0)
    send(net, 4, 4e6)
    assert net.client.stats.dropped.get("backlog", 0) - before < 20


def burst(net, count):
    """Gives how many of so many messages at once were missed."""
    before = net.server.stats.missed
    net.client.send(*[bytes(SIZE)] * count)
    net.run(1)
    net.client.send(b"")  # shows a loss at the tail
    net.run(0.5)
    return net.server.stats.missed - before


@pytest.mark.parametrize(("jitter", "deadline"), [("10ms", 0.1), ("30ms", 0.2)])
def test_jitter_does_not_make_a_wide_path_drop_keyframes(jitter, deadline):
    net = session(deadline, "40ms")
    net.impair(f"delay 40ms {jitter} rate 50mbit limit 10000")
    for frame in range(300):
        net.client.send(*[bytes(SIZE)] * (2 if frame % 30 else 50))
        net.run(1 / 30)
    assert net.check(size=None).missed == 0
    assert net.client.stats.usable_rate is None


def test_a_rate_that_was_measured_before_a_pause_holds_nothing_back():
    net = session(0.1)
    net.impair("delay 30ms rate 300kbit")
    send(net, 2, 1e6)
    assert net.client.stats.dropped["backlog"] > 0
    net.impair("delay 30ms")
    net.run(5)
    assert burst(net, 50) == 0


def test_a_dead_way_back_is_not_taken_for_a_stall_long_after_the_last():
    net = session(0.1, "20ms")
    net.impair("delay 20ms stall 200ms every 1s")
    send(net, 2, 1e6)
    net.impair("delay 20ms")
    send(net, 21, 1e5)
    net.impair("delay 20ms", "loss 100%")
    unheard = send(net, 4, 1e6)
    net.run(1)
    assert unheard <= on_time(net)


def test_dropped_messages_do_not_count_as_payload():
    net = session(0.1)
    net.impair("delay 30ms rate 300kbit")
    send(net, 4, 1e6)
    net.check(SIZE)
    stats = net.client.stats
    assert stats.payload_bytes == (stats.sent - stats.dropped["backlog"]) * SIZE
    assert stats.overhead > 0


def test_a_fast_and_even_stream_is_protected_under_a_little_jitter():
    net = session(0.1, "50ms")
    net.impair("delay 50ms 0.2ms rate 1gbit limit 100000")
    send(net, 1, 50e6)
    assert net.client.stats.burst > 0.05


def capped(rate):
    path = "delay 20ms"
    options = Options(max_rate=rate)
    return Network(None, deadline=0.1, netem=path, reverse=path, client_options=options).connect()


def test_probes_do_not_use_up_a_low_rate_cap():
    net = capped(64e3)
    net.stream(20, 1, size := net.client.stream.sender.max_size)
    assert net.check(size).missed == 0


def test_repairs_leave_a_rate_cap_to_the_messages_that_it_let_in():
    net = capped(1e6)
    for _ in range(3000):
        if not net.client.stream.wait_for(500, net.client.now):
            net.client.send(bytes(500))
        net.run(0.001)
    assert net.check(size=None).missed == 0
