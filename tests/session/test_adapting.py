"""A deadline alone: whole sessions in virtual time."""

from statistics import mean

import pytest

from midaslink.transport.netem.grammar import parse_netem
from midaslink.transport.netem.rehearsal import rehearse
from midaslink.transport.session.terms.options import Options
from midaslink.transport.session.terms.terms import Terms
from midaslink.transport.session.wire.packets import ACK, PROBE, RESENT

from support.virtual import Network

OUTAGES = "loss 0.2% outage 10ms 70ms every 300ms 1200ms"
PACE = 1316 * 8 / 4e6


def run(line, seconds=30, code=None, seed=1, **options):
    count = int(seconds / PACE)
    terms = Terms.choose(code, deadline=0.1, **options)
    result = rehearse(terms, parse_netem(line).seeded(seed), 1316, PACE, count)
    return len(result.missed) / count, result.overhead


def test_on_a_long_path_forward_protection_does_the_work():
    """One outage that is longer than all before it costs a run 0.2%, so this takes three."""
    misses, overheads = zip(*(run(f"delay 50ms {OUTAGES}", seed=n) for n in (1, 2, 3)), strict=True)
    assert mean(misses) < 0.002
    assert mean(overheads) < 0.92  # over the payload, so 2 points above the league's measure


def test_on_a_short_path_requests_do():
    misses, overhead = run(f"delay 10ms {OUTAGES}")
    assert misses < 0.0005
    assert overhead < 0.15


def test_it_makes_room_for_jitter():
    line = "delay 50ms 10ms outage 10ms 40ms every 300ms 1200ms"
    assert run(line, 20)[0] < run(line, 20, burst=0.065)[0] / 4


@pytest.mark.parametrize("cap", [0.2, 0.5])
@pytest.mark.parametrize("delay", ["10ms", "50ms"])
def test_it_stays_under_its_budget(cap, delay):
    line = f"delay {delay} loss 25% outage 10ms 70ms every 100ms 400ms"
    assert run(line, 10, max_overhead=cap)[1] <= cap


@pytest.mark.parametrize("delay", ["10ms", "50ms"])
@pytest.mark.parametrize("limit", [60, 1000])
def test_redundancy_does_not_feed_a_bottleneck(delay, limit):
    line = f"delay {delay} rate 4.8mbit limit {limit}"
    assert run(line, 15)[0] <= run(line, 15, "none", interval=PACE)[0]
    assert run(line, 5, burst=0.07)[0] > 0.1


def test_it_beats_a_fixed_code_of_equal_overhead_where_calm_and_bursty_spells_alternate():
    def session(**options):
        net = Network(None, netem="delay 50ms", reverse="delay 50ms", **options).connect()
        for bursty in (False, True) * 2:
            net.impair(f"delay 50ms {OUTAGES * bursty}")
            net.stream(6000, 0.01, size=1316)
        return net.check(1316).missed, net.client.stats.overhead

    misses, overhead = session()
    fixed_misses, fixed_overhead = session(burst=0.05)
    assert overhead < fixed_overhead
    assert misses < fixed_misses


def adaptive(delay, carrier="udp"):
    path = f"delay {delay}"
    return Network(None, netem=path, reverse=path, carrier=carrier, lag=0.0005).connect()


def sent_by_server(net, kind):
    return sum(packet[0] == kind for _, packet, _ in net.replies)


def test_a_clean_link_is_cheap_within_twenty_seconds():
    net = adaptive("50ms")
    net.stream(int(15 / PACE), PACE, size=1316)
    before = net.client.stats.wire_bytes + net.server.stats.wire_bytes
    net.stream(1000, PACE, size=1316)
    spent = net.client.stats.wire_bytes + net.server.stats.wire_bytes - before
    assert spent / (1000 * 1316) - 1 < 0.06


@pytest.mark.parametrize("carrier", ["udp", "quic"])
def test_the_last_message_before_a_pause_is_asked_for(carrier):
    net = adaptive("10ms", carrier)
    net.stream(200, 0.1)
    assert net.client.stats.burst == 0
    net.down = True
    net.stream(1, 0.05)
    net.down = False
    stats = net.check()
    assert (stats.recovered, stats.missed) == (1, 0)


def test_lost_requests_and_lost_answers_are_made_up_for():
    net = adaptive("5ms")
    net.stream(500, PACE)
    net.impair("delay 5ms loss 10%", "delay 5ms loss 20%")
    net.stream(3000, PACE)
    stats = net.check()
    assert stats.missed == 0
    assert stats.recovered <= sum(packet[0] == RESENT for _, packet in net.log) < 400


def test_reordering_sets_off_no_storm():
    net = adaptive("15ms")
    net.stream(500, PACE)
    net.impair("delay 15ms 8ms")
    net.stream(4000, PACE)
    assert net.check().missed == 0
    assert sum(packet[0] == RESENT for _, packet in net.log) < 40


def test_without_feedback_the_last_setting_stays():
    net = adaptive("50ms")
    net.impair(f"delay 50ms {OUTAGES}")
    net.stream(2000, 0.005)
    net.impair("delay 50ms", "loss 100%")
    net.stream(500, 0.01)  # the setting still follows the pace of the traffic
    burst = net.client.stats.burst
    net.stream(2000, 0.01)
    assert net.client.stats.burst == burst > 0.05
    assert sent_by_server(net, ACK) > 100


@pytest.mark.parametrize("code", [None, "elastic:burst=70ms"])
def test_a_source_too_fast_for_the_path_is_told_a_usable_rate_and_then_held_to_it(code):
    """A deadline alone drops from its backlog. A fixed burst trips the circuit breaker."""
    net = Network(code).connect()
    net.impair("delay 20ms rate 3mbit limit 40")
    net.stream(int(2 / PACE), PACE, size=1316)
    assert net.client.stats.usable_rate == pytest.approx(2.6e6, rel=0.1)
    assert not net.client.stream.wait_for(1316, net.client.now)
    net.stream(int(10 / PACE), PACE, size=1316)
    before = net.forward.tally.overflowed
    net.stream(int(3 / PACE), PACE, size=1316)
    assert bool(net.client.stream.wait_for(1316, net.client.now)) == bool(code)
    assert set(net.client.stats.dropped) == {"stale" if code else "backlog"}
    assert net.forward.tally.overflowed - before < 20

    net.impair("delay 20ms")
    net.stream(int(25 / PACE), PACE, size=1316)
    assert net.client.stats.usable_rate is None
    assert not net.client.stream.wait_for(1316, net.client.now)


def test_requests_work_from_the_first_second():
    assert run("delay 1ms loss 10%", 2)[0] < 0.003


def test_a_longer_route_on_a_lossy_link_is_not_congestion_for_long():
    net = adaptive("10ms")
    net.impair("delay 10ms loss 5%")
    net.stream(4000, PACE)
    net.impair("delay 50ms loss 5%")
    net.stream(int(12 / PACE), PACE)
    before = net.server.stats.missed
    net.stream(2000, PACE)
    assert net.server.stats.missed - before < 10


def test_the_queue_behind_a_keyframe_is_not_congestion():
    net = Network(None, deadline=0.3).connect()
    net.impair("delay 20ms loss 1% rate 30mbit limit 5000")
    for frame in range(300):
        net.stream(1, 1 / 30, size=2600 if frame % 30 else 500_000)
        assert net.client.stats.usable_rate is None
    assert net.check(size=None).missed <= 1


def test_probes_count_against_the_budget():
    path = "delay 10ms"
    net = Network(None, netem=path, reverse=path, max_overhead=0).connect()
    net.stream(200, 0.1, size=200)
    assert sum(packet[0] == PROBE for _, packet in net.log) < 50


def test_requests_do_not_starve_the_messages_of_a_capped_end():
    net = Network(
        None, netem="delay 5ms", reverse="delay 5ms", server_options=Options(max_rate=32e3)
    )
    net.connect().impair("delay 5ms loss 5%")
    net.stream(5000, 0.002)
    assert net.server.stream.wait_for(10, net.now) < 0.1
