"""A deadline alone: whole sessions in virtual time."""

from statistics import mean

import pytest

from support.pair import Pair, rehearse
from support.pair.wire import ACK, PROBE, RESENT

OUTAGES = "loss 0.2% outage 10ms 70ms every 300ms 1200ms"
PACE = 1316 * 8 / 4e6


def run(line, seconds=30, code=None, seed=1, **options):
    count = int(seconds / PACE)
    result = rehearse(line, 1316, PACE, count, code, seed=seed, deadline=0.1, **options)
    return len(result.missed) / count, result.overhead


@pytest.mark.slow
def test_on_a_long_path_forward_protection_does_the_work():
    """One outage that is longer than all before it costs a run 0.2%, so this takes three."""
    misses, overheads = zip(*(run(f"delay 50ms {OUTAGES}", seed=n) for n in (1, 2, 3)), strict=True)
    assert mean(misses) < 0.001
    assert mean(overheads) < 0.91  # over the payload, so 2 points above the league's measure


@pytest.mark.slow
def test_on_a_short_path_requests_do():
    misses, overhead = run(f"delay 10ms {OUTAGES}")
    assert misses < 0.0005
    assert overhead < 0.15


@pytest.mark.slow
def test_it_makes_room_for_jitter():
    line = "delay 50ms 10ms outage 10ms 40ms every 300ms 1200ms"
    assert run(line, 20)[0] < run(line, 20, burst=0.065)[0] / 4


@pytest.mark.slow
@pytest.mark.parametrize("cap", [0.2, 0.5])
@pytest.mark.parametrize("delay", ["10ms", "50ms"])
def test_it_stays_under_its_budget(cap, delay):
    line = f"delay {delay} loss 25% outage 10ms 70ms every 100ms 400ms"
    assert run(line, 10, max_overhead=cap)[1] <= cap


@pytest.mark.slow
@pytest.mark.parametrize("delay", ["10ms", "50ms"])
@pytest.mark.parametrize("limit", [60, 1000])
def test_redundancy_does_not_feed_a_bottleneck(delay, limit):
    line = f"delay {delay} rate 4.8mbit limit {limit}"
    assert run(line, 15)[0] <= run(line, 15, "none", interval=PACE)[0]
    assert run(line, 5, burst=0.07)[0] > 0.1


@pytest.mark.slow
def test_it_beats_a_fixed_code_of_equal_overhead_where_calm_and_bursty_spells_alternate():
    def session(**options):
        pair = Pair(None, netem="delay 50ms", reverse="delay 50ms", **options).connect()
        for bursty in (False, True) * 2:
            pair.impair(f"delay 50ms {OUTAGES * bursty}")
            pair.play(6000, 0.01, size=1316)
        return pair.check(1316).missed, pair.client.stats.overhead

    misses, overhead = session()
    fixed_misses, fixed_overhead = session(burst=0.05)
    assert overhead < fixed_overhead
    assert misses < fixed_misses


def adaptive(delay, carrier="udp"):
    path = f"delay {delay}"
    return Pair(None, netem=path, reverse=path, carrier=carrier, lag=0.0005).connect()


def sent_by_server(pair, kind):
    return sum(packet[0] == kind for _, packet, _ in pair.replies)


def test_a_clean_link_is_cheap_within_twenty_seconds():
    pair = adaptive("50ms")
    pair.play(int(15 / PACE), PACE, size=1316)
    before = pair.client.stats.wire_bytes + pair.server.stats.wire_bytes
    pair.play(1000, PACE, size=1316)
    spent = pair.client.stats.wire_bytes + pair.server.stats.wire_bytes - before
    assert spent / (1000 * 1316) - 1 < 0.06


@pytest.mark.parametrize("carrier", ["udp", "quic"])
def test_the_last_message_before_a_pause_is_asked_for(carrier):
    pair = adaptive("10ms", carrier)
    pair.play(200, 0.1)
    assert pair.client.stats.burst == 0
    pair.down = True
    pair.play(1, 0.05)
    pair.down = False
    stats = pair.check()
    assert (stats.recovered, stats.missed) == (1, 0)


def test_lost_requests_and_lost_answers_are_made_up_for():
    pair = adaptive("5ms")
    pair.play(500, PACE)
    pair.impair("delay 5ms loss 10%", "delay 5ms loss 20%")
    pair.play(3000, PACE)
    stats = pair.check()
    assert stats.missed == 0
    assert stats.recovered <= sum(packet[0] == RESENT for _, packet in pair.log) < 400


def test_reordering_sets_off_no_storm():
    pair = adaptive("15ms")
    pair.play(500, PACE)
    pair.impair("delay 15ms 8ms")
    pair.play(4000, PACE)
    assert pair.check().missed == 0
    assert sum(packet[0] == RESENT for _, packet in pair.log) < 40


def test_without_feedback_the_last_setting_stays():
    pair = adaptive("50ms")
    pair.impair(f"delay 50ms {OUTAGES}")
    pair.play(2000, 0.005)
    pair.impair("delay 50ms", "loss 100%")
    pair.play(500, 0.01)  # the setting still follows the pace of the traffic
    burst = pair.client.stats.burst
    pair.play(2000, 0.01)
    assert pair.client.stats.burst == burst > 0.05
    assert sent_by_server(pair, ACK) > 100


@pytest.mark.slow
@pytest.mark.parametrize("code", [None, "elastic:burst=70ms"])
def test_a_source_too_fast_for_the_path_is_told_a_usable_rate_and_then_held_to_it(code):
    """A deadline alone drops from its send queue. A fixed burst trips the circuit breaker."""
    pair = Pair(code).connect()
    pair.impair("delay 20ms rate 3mbit limit 40")
    pair.play(int(2 / PACE), PACE, size=1316)
    assert pair.client.stats.usable_rate == pytest.approx(2.6e6, rel=0.1)
    assert not pair.client.wait_for(1316)
    pair.play(int(10 / PACE), PACE, size=1316)
    before = pair.tally().overflowed
    pair.play(int(3 / PACE), PACE, size=1316)
    assert bool(pair.client.wait_for(1316)) == bool(code)
    assert set(pair.client.stats.dropped) == {"stale" if code else "backlog"}
    assert pair.tally().overflowed - before < 20

    pair.impair("delay 20ms")
    pair.play(int(25 / PACE), PACE, size=1316)
    assert pair.client.stats.usable_rate is None
    assert not pair.client.wait_for(1316)


def test_requests_work_from_the_first_second():
    assert run("delay 1ms loss 10%", 2)[0] < 0.003


@pytest.mark.slow
def test_a_longer_route_on_a_lossy_link_is_not_congestion_for_long():
    pair = adaptive("10ms")
    pair.impair("delay 10ms loss 5%")
    pair.play(4000, PACE)
    pair.impair("delay 50ms loss 5%")
    pair.play(int(12 / PACE), PACE)
    before = pair.server.stats.missed
    pair.play(2000, PACE)
    assert pair.server.stats.missed - before < 10


def test_the_queue_behind_a_keyframe_is_not_congestion():
    pair = Pair(None, deadline=0.3).connect()
    pair.impair("delay 20ms loss 1% rate 30mbit limit 5000")
    for frame in range(300):
        pair.play(1, 1 / 30, size=2600 if frame % 30 else 500_000)
        assert pair.client.stats.usable_rate is None
    assert pair.check(size=None).missed <= 1


def test_probes_count_against_the_budget():
    path = "delay 10ms"
    pair = Pair(None, netem=path, reverse=path, max_overhead=0).connect()
    pair.play(200, 0.1, size=200)
    assert sum(packet[0] == PROBE for _, packet in pair.log) < 50


def test_requests_do_not_starve_the_messages_of_a_capped_end():
    pair = Pair(None, netem="delay 5ms", reverse="delay 5ms", server_options={"max_rate": 32e3})
    pair.connect().impair("delay 5ms loss 5%")
    pair.play(5000, 0.002)
    assert pair.server.wait_for(10) < 0.1
