"""What users of such transports trip over, for the fixed codes, in virtual time."""

from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from midaslink.fec import ConfigError, FrameTooLargeError
from midaslink.transport.session.terms.options import Options
from midaslink.transport.session.terms.terms import MODES
from midaslink.transport.session.wire.packets import MEDIA

from support.virtual import MIDAS, RESHAPED, Network, message


@pytest.mark.parametrize("rate", [1, 10, 50, 71])
@pytest.mark.parametrize(("code", "packets"), [(MIDAS, 1), (RESHAPED, 20)])
def test_the_last_message_before_a_pause_is_repaired_and_then_repairs_stop(code, packets, rate):
    net = Network(code, lag=0.001).connect()
    net.stream(20, 1 / rate)
    net.drop = lambda packet: True
    sent_at = net.now
    net.client.send(message(20))
    net.run(0.0099 if packets > 1 else 0)
    net.drop = lambda packet: False
    net.run(5)
    last = net.server.messages[-1]
    assert (last.sequence, last.recovered) == (20, True)
    assert net.server.times[-1] - sent_at <= 0.020 + net.terms.deadline
    assert net.media_times()[-1] - sent_at < net.terms.deadline
    assert net.check().missed == 0


@pytest.mark.parametrize(
    "code",
    [
        "midas-mds:N=2,B=3,T=5",
        "ms-mds:B=11,T=12",
        "erlc:k=12,n=23,T=12,delta=10",
        "optimal:N=2,B=10,T=12",
        "rs:k=7,n=13",
    ],
)
def test_every_family_repairs_a_burst_and_the_tail_in_a_session(code):
    net = Network(code, lag=0.001).connect()
    net.lose_media(range(3, 6))
    net.stream(30, size=400)
    net.lose_media({0})
    net.stream(1, size=400)
    stats = net.check(400)
    assert (stats.recovered, stats.missed) == (4, 0)


def test_closing_covers_the_tail():
    net = Network().connect()
    net.lose_media(range(21, 30))
    net.stream(29)
    net.client.send(message(29))
    stats = net.check()
    assert (stats.direct, stats.recovered) == (21, 9)
    assert net.client.stats.peer.recovered == 9


def test_a_clean_link_sends_and_delivers_at_once_and_rests_when_idle():
    net = Network().connect()
    start = net.now
    net.stream(50)
    assert net.server.times == pytest.approx([start + 0.020 + 0.010 * n for n in range(49)])
    assert len(net.media_times()) == 50
    net.run(1)
    net.wakeups, net.log = 0, []
    net.run(20)
    assert net.wakeups <= 45
    assert len(net.log) == 20
    assert not net.media_times()
    stats = net.check()
    assert (stats.direct, stats.packets_lost, stats.delay_p99) == (
        50,
        0,
        pytest.approx(0, abs=2e-5),
    )
    assert stats.rtt == pytest.approx(0.040, abs=1e-4)


@pytest.mark.parametrize("delivery", MODES)
def test_too_much_loss_costs_only_what_was_lost_and_the_next_burst_is_repaired(delivery):
    net = Network(delivery=delivery).connect()
    net.lose_media({*range(20, 50), *range(80, 89)})
    net.stream(120)
    stats = net.check()
    assert set(net.server.sequences) >= {*range(20), *range(50, 120)}
    assert (stats.direct, stats.recovered, stats.missed) == (81, 9, 30)


@pytest.mark.parametrize("windows", [1, 10, 1000])
def test_after_an_outage_the_first_fresh_packet_is_delivered_on_time(windows):
    patient = Options(idle_timeout=300)
    net = Network(client_options=patient, server_options=patient).connect()
    net.stream(30)
    net.down = True
    net.stream(13 * windows)
    net.down = False
    net.stream(40)
    net.lose_media(range(9))
    net.stream(30)
    stats = net.check()
    assert 30 + 13 * windows in net.server.sequences
    assert stats.direct == 30 + 40 + 21
    assert stats.recovered >= 9


def test_a_step_in_delay_loses_nothing_and_counts_as_late_only_for_a_while():
    net = Network().connect()
    net.stream(50)
    net.impair("delay 220ms")
    step = net.now
    net.stream(800)
    net.lose_media(range(9))
    net.stream(30)
    stats = net.check()
    assert net.server.times[50] == pytest.approx(step + 0.220)
    assert (stats.lost, stats.recovered) == (0, 9)
    assert 400 < stats.late < 600


@pytest.mark.parametrize("delivery", MODES)
@pytest.mark.parametrize("code", [MIDAS, RESHAPED, "none"])
def test_reordering_and_duplicates_are_not_loss(code, delivery):
    net = Network(code, delivery=delivery, deadline=0.14).connect()
    net.impair("delay 60ms 40ms")
    net.drop = lambda packet: not net.forward.push(packet, net.links[0].client_path, net.now)
    net.stream(200)
    net.impair("delay 100ms")
    stats = net.check()
    assert (stats.missed, stats.packets_lost) == (0, 0)
    assert stats.rejected["duplicate"] >= 200
    assert stats.recovered > 0 or code == "none"  # repairs did overtake their sources


@pytest.mark.parametrize("idle", [0, 20])
def test_nothing_changes_when_every_counter_wraps(idle):
    def outcome(near_wrap):
        wrap = 2**32
        net = Network(
            start=wrap / 1e6 * 3 - 1.1 if near_wrap else 1000, client_clock=lambda now: now
        )
        net.connect()
        first = wrap - 60 if near_wrap else 0
        net.client.stream.counters.sent = first
        net.server.stream.receiver.delivery.start_at([first])
        if near_wrap:
            net.client.stream.sender.paths[0].ledger.next_number = wrap - 55
            net.server.stream.receiver.inlets[0].acknowledger._next = wrap - 55
            net.server.stream.receiver.inlets[0].arrivals.newest = wrap - 56
        net.lose_media(range(55, 64))
        net.stream(45)
        net.run(idle)
        net.stream(60)
        net.close()
        assert all(each.data == message(each.sequence) for each in net.server.messages)
        assert net.server.stats.rtt == pytest.approx(0.040, abs=1e-4)
        seen = [(m.sequence - first, m.recovered, round(m.delay, 4)) for m in net.server.messages]
        return seen, net.server.stats.missed, net.server.stats.packets_lost

    assert outcome(near_wrap=True) == outcome(near_wrap=False)
    assert len(outcome(near_wrap=True)[0]) == 105


def test_a_frame_is_spread_over_its_interval():
    net = Network(RESHAPED, interval=0.04).connect()
    net.stream(10, size=15_000)
    gaps = [later - earlier for earlier, later in pairwise(net.media_times())]
    assert gaps == pytest.approx([0.002] * 199, abs=1e-5)


def test_a_jittery_source_costs_no_fillers_and_a_hasty_one_never_waits():
    net = Network().connect()
    for index in range(100):
        net.stream(1, 0.014 if index % 2 else 0.006)
    assert len(net.media_times()) == 100
    net.stream(100, 0.001)
    assert net.check().delay_p99 < 1e-4


def test_a_corrupt_packet_is_a_loss_and_poisons_nothing():
    net = Network().connect()
    count = iter(range(10**6))

    def corrupt(packet):
        if packet[0] == MEDIA and next(count) % 15 == 3:
            damaged = packet[:-20] + bytes([packet[-20] ^ 1]) + packet[-19:]
            return net.forward.push(damaged, net.links[0].client_path, net.now)
        return False

    net.drop = corrupt
    net.stream(150)
    stats = net.check()
    assert (stats.recovered, stats.missed) == (10, 0)
    assert stats.rejected["corrupt"] >= 10


@pytest.mark.parametrize("mtu", [576, 1280, 1420, 9000])
@pytest.mark.parametrize("code", [MIDAS, RESHAPED, "none"])
def test_no_packet_exceeds_the_mtu_and_a_frame_too_large_names_a_code_that_fits(code, mtu):
    net = Network(code, mtu=mtu, client_options=Options(mtu=mtu), server_options=Options(mtu=9000))
    largest = net.connect().client.stream.sender.max_size
    with pytest.raises(FrameTooLargeError, match=f"up to {largest:,} ") as refusal:
        net.client.send(bytes(largest + 1))
    net.stream(20, size=largest)
    assert net.check(largest).direct == 20
    assert mtu - 25 < max(len(packet) for _, packet in net.log) + 48 <= mtu

    advised = str(refusal.value).split("; ")[1].split()[0]
    other = Network(
        advised, mtu=mtu, client_options=Options(mtu=mtu), server_options=Options(mtu=mtu)
    )
    other.connect().stream(2, size=largest + 1)
    assert other.check(largest + 1).direct == 2


def test_the_smaller_mtu_holds_for_both_ends():
    net = Network(server_options=Options(mtu=1280)).connect()
    assert net.client.stream.terms.mtu == net.server.stream.terms.mtu == 1280


def test_a_code_that_cannot_meet_the_deadline_is_refused():
    with pytest.raises(ConfigError, match=r"needs 130ms .* 100ms; use midas:N=1,B=6,T=9$"):
        Network(deadline=0.1)
    assert Network("midas:N=1,B=6,T=9", deadline=0.1).connect().server.stream


@given(
    st.sampled_from([MIDAS, "reshaped:M=4,B=6,T=2", "smds:k=1,n=2,T=3", "none"]),
    st.sampled_from(MODES),
    st.integers(0, 30),
    st.integers(0, 10**6),
    st.lists(st.sampled_from([0.001, 0.01, 0.01, 0.013, 0.3]), max_size=60),
)
def test_the_counters_add_up_on_any_link(code, delivery, loss, seed, pauses):
    net = Network(code, delivery=delivery).connect()
    line = f"delay 30ms 25ms loss gemodel {loss}% 30% 100% 2% seed {seed}"
    net.impair(line, line)
    for pause in pauses:
        net.stream(1, pause)
    stats = net.check()
    assert stats.late == sum(each.delay > net.terms.deadline for each in net.server.messages)
