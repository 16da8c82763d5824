"""Several paths in one session: what each carries, and what happens when one fails."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support.pair import DEAD, INTERVAL, SIZE, Pair
from support.pair.wire import RESENT
from support.samples import message

NEAR = "delay 15ms", "delay 25ms", "delay 30ms"
FAR = "delay 80ms", "delay 85ms", "delay 90ms"

both_carriers = pytest.mark.parametrize("carrier", ["udp", "quic"])


@both_carriers
@pytest.mark.parametrize("upstream", [True, False], ids=["to the server", "to the client"])
def test_each_path_in_turn_dies_and_returns_and_no_message_is_missed(carrier, upstream):
    pair = Pair.over(*NEAR, carrier=carrier).connect()
    source, sink = (pair.client, pair.server) if upstream else (pair.server, pair.client)
    for survivor in (1, 2, 0):
        pair.flow(1, source=source)
        for place in {0, 1, 2} - {survivor}:
            pair.impair_path(place, DEAD)
            pair.flow(0.6, source=source)
        assert source.states == ["active" if p == survivor else "down" for p in range(3)]
        for place, line in enumerate(NEAR):
            pair.impair_path(place, line)
    assert pair.missed(0.015, sink) == []
    assert source.stats.overhead < 0.4


@pytest.mark.parametrize(
    "failure",
    [(DEAD, NEAR[0]), (NEAR[0], DEAD), ("delay 15ms rate 50kbit", NEAR[0]), ("delay 3s", NEAR[0])],
    ids=["way out", "way back", "narrows", "stalls"],
)
def test_the_path_in_use_fails_in_another_way(failure):
    pair = Pair.over(*NEAR[:2]).connect()
    pair.flow(1)
    pair.impair_path(0, *failure)
    pair.flow(3)
    assert pair.missed(0.015) == []


@pytest.mark.slow
@pytest.mark.parametrize("first", [True, False], ids=["listed first", "listed last"])
@pytest.mark.parametrize(
    "bad",
    [
        DEAD,
        "delay 600ms",
        "delay 100ms",
        "delay 5ms loss 30%",
        "delay 40ms rate 100kbit",
        "delay 30ms 25ms",
        "delay 15ms outage 200ms 1s every 500ms 1s",
        "delay 20ms mtu 600",
    ],
)
def test_a_bad_path_does_not_make_a_good_one_worse(bad, first):
    pair = Pair.over(*(bad, "delay 20ms")[:: 1 if first else -1]).connect()
    pair.flow(4)  # a new path may be protected for 3 s
    before = pair.client.stats.wire_bytes
    pair.flow(2)
    assert pair.client.stats.wire_bytes - before < 1.2 * SIZE * 2 / INTERVAL
    assert pair.missed(0.02) == []


@pytest.mark.parametrize(
    ("rate", "settles_in", "most_late"), [("100kbit", 0.07, 52), ("800kbit", 0, 0)]
)
def test_a_fast_path_that_is_too_narrow_does_not_make_a_slow_one_late(rate, settles_in, most_late):
    pair = Pair.over(f"delay 5ms rate {rate}", "delay 300ms", deadline=0.1).connect()
    pair.run(2)
    pair.flow(8)
    assert max(pair.missed(0.3), default=-1) < settles_in / INTERVAL  # until both rates are known
    assert pair.server.stats.late <= most_late


def test_a_fast_path_is_kept_through_a_fade_although_a_far_slower_one_is_wide():
    pair = Pair.over("delay 5ms rate 5mbit", "delay 300ms", deadline=0.1).connect()
    pair.run(2)
    pair.flow(2)
    pair.impair_path(0, "delay 5ms rate 700kbit")
    pair.flow(4)
    assert len(pair.missed(0.005)) < 0.5 * 4 / INTERVAL


def test_when_the_fastest_path_dies_what_follows_on_a_far_slower_one_is_not_late():
    pair = Pair.over("delay 10ms", "delay 300ms", deadline=0.1).connect()
    pair.run(2)
    pair.flow(1)
    pair.impair_path(0, DEAD)
    pair.flow(3)
    stats = pair.check(SIZE)
    assert stats.lost == 0
    assert stats.late < 0.3 / INTERVAL


def test_narrow_paths_add_up_and_the_usable_rate_is_their_sum():
    pair = Pair.over(*(f"{line} rate 500kbit" for line in NEAR), deadline=0.2).connect()
    pair.flow(6)
    assert pair.missed(0.015) == []
    assert all(0.05 < path.share < 0.5 for path in pair.client.stats.paths)
    pair.flow(3, INTERVAL / 3)
    assert 1.0e6 < pair.client.stats.usable_rate < 1.5e6


def test_a_queue_that_stands_on_the_fastest_path_does_not_stretch_the_deadline():
    pair = Pair.over("delay 10ms rate 750kbit", "delay 50ms rate 750kbit", deadline=0.2).connect()
    pair.flow(12)
    pair.impair_path(0, DEAD)
    pair.flow(3)
    assert len(pair.missed(0.01)) < 0.4 * 3 / INTERVAL  # the other path carries 0.7


@pytest.mark.slow
@pytest.mark.parametrize(("count", "cost"), [(2, 1), (3, 1 / 2), (4, 1 / 3)])
def test_far_paths_that_have_failed_are_coded_across_and_need_no_round_trip(count, cost):
    lines = [*FAR, "delay 95ms"][:count]
    pair = Pair.over(*lines, deadline=0.08).connect()
    pair.flow(3)

    def fail(place):
        pair.impair_path(place, DEAD, lines[place])  # so that only a whole round trip shows it
        pair.flow(0.5)
        pair.impair_path(place, lines[place])
        pair.flow(1)

    fail(count - 1)
    before, known = pair.client.stats, len(pair.sent_at)
    pair.flow(1)
    after = pair.client.stats
    spent = (after.wire_bytes - before.wire_bytes) / (after.payload_bytes - before.payload_bytes)
    assert cost < spent - 1 < cost + 0.2
    for place in range(count):
        fail(place)
    assert [each for each in pair.missed(0.08) if each >= known] == []


def test_far_paths_that_never_fail_cost_no_repairs():
    pair = Pair.over(*FAR, deadline=0.08).connect()
    pair.flow(4)
    before = pair.client.metric("midaslink_repair_bytes_total")
    pair.flow(2)
    assert pair.client.metric("midaslink_repair_bytes_total") == before


@pytest.mark.parametrize("paths", [2, 3])
def test_while_all_are_silent_each_path_carries_each_message_once(paths):
    pair = Pair.over(*["delay 20ms"] * paths).connect()
    pair.flow(4)
    for place in range(paths):
        pair.impair_path(place, DEAD)
    pair.flow(0.5)
    before = sum(map(pair.bytes_on, range(paths)))
    pair.flow(1)
    copies = (sum(map(pair.bytes_on, range(paths))) - before) / (SIZE / INTERVAL)
    assert paths <= copies < 1.15 * paths


def test_a_backup_is_used_only_while_the_others_fall_short():
    pair = Pair.over("delay 30ms", "delay 10ms", path_options={1: {"backup": True}}).connect()

    def on_the_backup(seconds):
        before = pair.bytes_on(1)
        pair.flow(seconds)
        return (pair.bytes_on(1) - before) / (SIZE * seconds / INTERVAL)

    assert on_the_backup(3) < 0.005
    pair.impair_path(0, DEAD)
    assert on_the_backup(2) > 0.9
    pair.impair_path(0, "delay 30ms rate 600kbit")
    pair.flow(2)
    assert 0.3 < on_the_backup(3) < 0.8
    pair.impair_path(0, "delay 30ms")
    pair.flow(3)
    assert on_the_backup(3) < 0.005
    assert pair.missed(0.03) == []
    assert [path.backup for path in pair.server.stats.paths] == [False, True]


@pytest.mark.parametrize("upstream", [True, False], ids=["to the server", "to the client"])
@pytest.mark.parametrize("others", [["delay 30ms"], []], ids=["with another", "alone"])
def test_a_path_keeps_to_its_own_cap(upstream, others):
    pair = Pair.over("delay 10ms", *others, path_options={0: {"max_rate": 400_000}}).connect()
    source, sink = (pair.client, pair.server) if upstream else (pair.server, pair.client)
    before = source.stats.paths[0].sent_bytes
    pair.flow(5, source=source)
    assert 300_000 < 8 * (source.stats.paths[0].sent_bytes - before) / 5 < 410_000
    assert len(pair.missed(0.01, sink)) / len(pair.sent_at) <= (0 if others else 0.7)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("carrier", "backup", "flowing", "megabytes_an_hour"),
    [
        ("udp", False, False, 1),
        ("udp", True, True, 1),
        ("udp", False, True, 8),
        ("quic", True, True, 3),
        ("quic", False, True, 14),
    ],
)
def test_an_idle_path_costs_what_the_manual_says(carrier, backup, flowing, megabytes_an_hour):
    path_options = {1: {"backup": backup}}
    pair = Pair.over(*NEAR[:2], carrier=carrier, deadline=0.2, path_options=path_options).connect()
    pair.run(2)
    before = pair.bytes_on(1)
    pair.flow(10) if flowing else pair.run(10)
    assert 0.6 < (pair.bytes_on(1) - before) * 360 / 1e6 / megabytes_an_hour <= 1


def test_a_paths_cap_holds_back_the_source_of_a_fixed_code():
    pair = Pair.over("delay 10ms", code="none", path_options={0: {"max_rate": 400_000}}).connect()
    for _ in range(1000):
        pair.client.offer([bytes(SIZE)])
        pair.run(INTERVAL)
    stats = pair.check(size=None)
    assert stats.missed == 0
    assert 300 < stats.direct < 400


def test_what_a_paths_cap_holds_for_a_deadline_is_dropped():
    pair = Pair.over("delay 10ms", path_options={0: {"max_rate": 16_000}}).connect()
    pair.client.send(bytes(30_000))
    pair.run(2)
    assert pair.client.stats.dropped
    assert not pair.client.inside.owes_packets


def test_a_session_under_a_cap_recovers_from_a_spell_of_congestion():
    pair = Pair.over(*NEAR[:2], client_options={"max_rate": 3e6}).connect()
    for line in ("rate 200kbit", ""):
        for place in (0, 1):
            pair.impair_path(place, f"{NEAR[place]} {line}")
        pair.flow(3)
    before = pair.server.stats.direct
    for _ in range(20):
        pair.client.offer([bytes(SIZE)] * 10)
        pair.run(0.2)
    assert pair.server.stats.direct - before >= 200


def test_paths_agree_on_the_time_where_stamps_wrap():
    def clock(now):
        return now + 2**31 / 1e6 + 0.045  # between the two delays

    lines = "delay 10ms rate 600kbit", "delay 80ms"
    pair = Pair.over(*lines, delivery="playout", client_clock=clock).connect()
    pair.flow(2)
    assert pair.missed(0.01) == []


def test_each_path_has_its_own_packet_size():
    pair = Pair.over("delay 10ms", "delay 20ms mtu 700").connect()
    pair.flow(2)
    assert max(map(len, pair.sent_on[0][-20:])) > SIZE
    pair.impair_path(0, DEAD)
    pair.flow(2)
    assert pair.missed(0.01) == []


def test_what_a_tiny_path_could_not_copy_of_a_frame_is_still_resent():
    pair = Pair.over("delay 20ms", "delay 15ms rate 100kbit", deadline=0.25).connect()
    pair.flow(4)
    pair.impair_path(0, DEAD)
    pair.client.send(*(message(len(pair.sent_at) + n, SIZE) for n in range(20)))
    pair.sent_at += [pair.now] * 20
    pair.run(0.1)
    pair.impair_path(0, "delay 20ms")
    pair.flow(0.5)
    assert pair.missed(0.02) == []


def test_a_fixed_code_moves_to_another_path_and_is_not_resent():
    pair = Pair.over(*NEAR[:2], code="midas:N=2,B=18,T=12,M=2").connect()
    pair.flow(1, 0.01)
    pair.impair_path(0, DEAD)
    pair.flow(2, 0.01)
    assert len(pair.missed(0.015)) < 10
    assert RESENT not in {packet[0] for _, packet in pair.log}


@both_carriers
def test_both_ends_tell_the_same_of_each_path(carrier):
    pair = Pair.over("delay 10ms", "delay 40ms loss 20%", DEAD, carrier=carrier).connect()
    pair.flow(8)
    ours, theirs = pair.client.stats.paths, pair.server.stats.paths
    assert [(path.number, path.name) for path in ours] == [(n, f"link{n}") for n in (1, 2, 3)]
    assert [path.name for path in theirs] == ["192.0.2.2:40000", "192.0.2.3:40000"]
    assert ours[2].state == "connecting"
    for good, lossy, *_ in (ours, theirs):
        assert (good.state, good.loss) == ("active", 0)
        assert good.rtt == pytest.approx(0.02, abs=0.003)
        assert 1e6 < good.rate < 1.3e6
        assert good.share > 0.95
        assert 0.1 < lossy.loss < 0.3


CHANGES = st.tuples(
    st.integers(0, 2),
    st.sampled_from(
        [DEAD, *NEAR, "delay 400ms", "delay 20ms 15ms loss 10% duplicate 5%", "rate 200kbit", None]
    ),
    st.floats(0.02, 0.6),
)


@pytest.mark.slow
@settings(max_examples=25)
@given(st.lists(CHANGES, max_size=8), st.sampled_from(["ordered", "immediate", "playout"]))
def test_whatever_the_paths_do_each_message_comes_once_and_the_totals_agree(changes, delivery):
    pair, plugged = Pair.over(*NEAR, delivery=delivery).connect(), [True] * 3

    def toggle(place):
        (pair.remove_path if plugged[place] else pair.restore_path)(place)
        plugged[place] = not plugged[place]

    for place, line, seconds in changes:
        pair.impair_path(place, line) if line else toggle(place)
        pair.flow(seconds)
    pair.impair_path(0, NEAR[0])
    if not plugged[0]:
        toggle(0)
    pair.run(2)
    pair.check(SIZE)
    assert pair.client.stats.peer.missed == pair.server.stats.missed


def test_the_handshakes_of_eight_paths_leave_enough_for_the_first_reinjection():
    others = [("delay 20ms", "delay 20ms")] * 7
    pair = Pair(None, carrier="quic", deadline=0.3, netem="delay 5ms", more_paths=others)
    pair.shake_hands()
    pair.run(0.25)
    pair.play(2)
    pair.impair("loss 100%")
    pair.play(4)
    assert pair.check().missed == 0
