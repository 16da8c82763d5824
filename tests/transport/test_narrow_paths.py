"""A deadline alone on paths that narrow, stall or have short queues, in virtual time."""

import pytest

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
    net.impair("delay 30ms rate steps 4s 5mbit 6s 200kbit 60s 5mbit limit 280000b")
    send(net, 4, 3e6)
    send(net, 3, 3e6)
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
    assert frames(300) < 16  # unpaced, each frame would lose seven or more
    net.check(SIZE)


def test_a_jump_of_the_peers_clock_is_not_a_queue():
    net = session(0.1)
    net.impair("delay 30ms rate 5mbit")
    send(net, 2, 4e6)
    net.server.clock = lambda now: now + 20
    before = net.client.stats.dropped.get("backlog", 0)
    send(net, 4, 4e6)
    assert net.client.stats.dropped.get("backlog", 0) - before < 20
