"""Several paths in one session: what each carries, and what happens when one fails."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from midaslink.transport.netem.settings import Netem
from midaslink.transport.session.terms.options import Options

from support.bonds import DEAD, INTERVAL, SIZE, Bond
from support.virtual import Network, message

NEAR = "delay 15ms", "delay 25ms", "delay 30ms"
FAR = "delay 80ms", "delay 85ms", "delay 90ms"

both_carriers = pytest.mark.parametrize("carrier", ["udp", "quic"])


@both_carriers
@pytest.mark.parametrize("upstream", [True, False], ids=["to the server", "to the client"])
def test_each_path_in_turn_dies_and_returns_and_no_message_is_missed(carrier, upstream):
    net = Bond(*NEAR, carrier=carrier).connect()
    source, sink = (net.client, net.server) if upstream else (net.server, net.client)
    for survivor in (1, 2, 0):
        net.flow(1, source=source)
        for place in {0, 1, 2} - {survivor}:
            net.set(place, DEAD)
            net.flow(0.6, source=source)
        assert net.states(source) == ["active" if p == survivor else "down" for p in range(3)]
        for place, line in enumerate(NEAR):
            net.set(place, line)
    assert net.missed(0.015, sink) == []
    assert source.stats.overhead < 0.4


@pytest.mark.parametrize(
    "failure",
    [(DEAD, NEAR[0]), (NEAR[0], DEAD), ("delay 15ms rate 50kbit", NEAR[0]), ("delay 3s", NEAR[0])],
    ids=["way out", "way back", "narrows", "stalls"],
)
def test_the_path_in_use_fails_in_another_way(failure):
    net = Bond(*NEAR[:2]).connect()
    net.flow(1)
    net.set(0, *failure)
    net.flow(3)
    assert net.missed(0.015) == []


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
    net = Bond(*(bad, "delay 20ms")[:: 1 if first else -1]).connect()
    net.flow(4)  # a new path may be protected for 3 s
    before = net.client.stats.wire_bytes
    net.flow(2)
    assert net.client.stats.wire_bytes - before < 1.2 * SIZE * 2 / INTERVAL
    assert net.missed(0.02) == []


@pytest.mark.parametrize("rate", ["100kbit", "800kbit"])
def test_a_fast_path_that_is_too_narrow_does_not_make_a_slow_one_late(rate):
    net = Bond(f"delay 5ms rate {rate}", "delay 300ms", deadline=0.1).connect()
    net.run(2)
    net.flow(8)
    assert max(net.missed(0.3), default=0) < 0.4 / INTERVAL  # until both rates are known
    assert net.server.stats.late < 0.5 / INTERVAL


def test_a_fast_path_is_kept_through_a_fade_although_a_far_slower_one_is_wide():
    net = Bond("delay 5ms rate 5mbit", "delay 300ms", deadline=0.1).connect()
    net.run(2)
    net.flow(2)
    net.set(0, "delay 5ms rate 700kbit")
    net.flow(4)
    assert len(net.missed(0.005)) < 0.5 * 4 / INTERVAL


def test_when_the_fastest_path_dies_what_follows_on_a_far_slower_one_is_not_late():
    net = Bond("delay 10ms", "delay 300ms", deadline=0.1).connect()
    net.run(2)
    net.flow(1)
    net.set(0, DEAD)
    net.flow(3)
    stats = net.check(SIZE)
    assert stats.lost == 0
    assert stats.late < 0.3 / INTERVAL


def test_narrow_paths_add_up_and_the_usable_rate_is_their_sum():
    net = Bond(*(f"{line} rate 500kbit" for line in NEAR), deadline=0.2).connect()
    net.flow(6)
    assert net.missed(0.015) == []
    assert all(0.05 < path.share < 0.5 for path in net.client.stats.paths)
    net.flow(3, INTERVAL / 3)
    assert 1.0e6 < net.client.stats.usable_rate < 1.5e6


def test_a_queue_that_stands_on_the_fastest_path_does_not_stretch_the_deadline():
    net = Bond("delay 10ms rate 750kbit", "delay 50ms rate 750kbit", deadline=0.2).connect()
    net.flow(12)
    net.set(0, DEAD)
    net.flow(3)
    assert len(net.missed(0.01)) < 0.4 * 3 / INTERVAL  # the other path carries 0.7


@pytest.mark.parametrize(("count", "cost"), [(2, 1), (3, 1 / 2), (4, 1 / 3)])
def test_far_paths_that_have_failed_are_coded_across_and_need_no_round_trip(count, cost):
    lines = [*FAR, "delay 95ms"][:count]
    net = Bond(*lines, deadline=0.08).connect()
    net.flow(3)

    def fail(place):
        net.set(place, DEAD, lines[place])  # so that only a whole round trip shows it
        net.flow(0.5)
        net.set(place, lines[place])
        net.flow(1)

    fail(count - 1)
    before, known = net.client.stats, len(net.sent_at)
    net.flow(1)
    after = net.client.stats
    spent = (after.wire_bytes - before.wire_bytes) / (after.payload_bytes - before.payload_bytes)
    assert cost < spent - 1 < cost + 0.2
    for place in range(count):
        fail(place)
    assert [each for each in net.missed(0.08) if each >= known] == []


def test_far_paths_that_never_fail_cost_no_repairs():
    net = Bond(*FAR, deadline=0.08).connect()
    net.flow(4)
    before = net.client.stream.sender.repair_bytes
    net.flow(2)
    assert net.client.stream.sender.repair_bytes == before


@pytest.mark.parametrize("paths", [2, 3])
def test_while_all_are_silent_each_path_carries_each_message_once(paths):
    net = Bond(*["delay 20ms"] * paths).connect()
    net.flow(4)
    for place in range(paths):
        net.set(place, DEAD)
    net.flow(0.5)
    before = sum(map(net.bytes_on, range(paths)))
    net.flow(1)
    copies = (sum(map(net.bytes_on, range(paths))) - before) / (SIZE / INTERVAL)
    assert paths <= copies < 1.15 * paths


def test_a_backup_is_used_only_while_the_others_fall_short():
    net = Bond("delay 30ms", "delay 10ms", plans={1: {"backup": True}}).connect()

    def on_the_backup(seconds):
        before = net.bytes_on(1)
        net.flow(seconds)
        return (net.bytes_on(1) - before) / (SIZE * seconds / INTERVAL)

    assert on_the_backup(3) < 0.005
    net.set(0, DEAD)
    assert on_the_backup(2) > 0.9
    net.set(0, "delay 30ms rate 600kbit")
    net.flow(2)
    assert 0.3 < on_the_backup(3) < 0.8
    net.set(0, "delay 30ms")
    net.flow(3)
    assert on_the_backup(3) < 0.005
    assert net.missed(0.03) == []
    assert [path.backup for path in net.server.stats.paths] == [False, True]


@pytest.mark.parametrize("upstream", [True, False], ids=["to the server", "to the client"])
@pytest.mark.parametrize("others", [["delay 30ms"], []], ids=["with another", "alone"])
def test_a_path_keeps_to_its_own_cap(upstream, others):
    net = Bond("delay 10ms", *others, plans={0: {"max_rate": 400_000}}).connect()
    source, sink = (net.client, net.server) if upstream else (net.server, net.client)
    before = source.stats.paths[0].sent_bytes
    net.flow(5, source=source)
    assert 300_000 < 8 * (source.stats.paths[0].sent_bytes - before) / 5 < 410_000
    assert len(net.missed(0.01, sink)) / len(net.sent_at) <= (0 if others else 0.7)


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
    plans = {1: {"backup": backup}}
    net = Bond(*NEAR[:2], carrier=carrier, deadline=0.2, plans=plans).connect()
    net.run(2)
    before = net.bytes_on(1)
    net.flow(10) if flowing else net.run(10)
    assert 0.6 < (net.bytes_on(1) - before) * 360 / 1e6 / megabytes_an_hour <= 1


def test_a_paths_cap_holds_back_the_source_of_a_fixed_code():
    net = Bond("delay 10ms", code="none", plans={0: {"max_rate": 400_000}}).connect()
    for _ in range(1000):
        net.client.offer([bytes(SIZE)])
        net.run(INTERVAL)
    stats = net.check(size=None)
    assert stats.missed == 0
    assert 300 < stats.direct < 400


def test_what_a_paths_cap_holds_for_a_deadline_is_dropped():
    net = Bond("delay 10ms", plans={0: {"max_rate": 16_000}}).connect()
    net.client.send(bytes(30_000))
    net.run(2)
    assert net.client.stats.dropped
    assert net.client.stream.sender.done_at() < net.client.now


def test_a_session_under_a_cap_recovers_from_a_spell_of_congestion():
    net = Bond(*NEAR[:2], client_options=Options(max_rate=3e6)).connect()
    for line in ("rate 200kbit", ""):
        for place in (0, 1):
            net.set(place, f"{NEAR[place]} {line}")
        net.flow(3)
    before = net.server.stats.direct
    for _ in range(20):
        net.client.offer([bytes(SIZE)] * 10)
        net.run(0.2)
    assert net.server.stats.direct - before >= 200


def test_paths_agree_on_the_time_where_stamps_wrap():
    def clock(now):
        return now + 2**31 / 1e6 + 0.045  # between the two delays

    lines = "delay 10ms rate 600kbit", "delay 80ms"
    net = Bond(*lines, delivery="playout", client_clock=clock).connect()
    net.flow(2)
    assert net.missed(0.01) == []


def test_each_path_has_its_own_packet_size():
    net = Bond("delay 10ms", "delay 20ms mtu 700").connect()
    net.flow(2)
    assert max(map(len, net.packets[net.links[0]][-20:])) > SIZE
    net.set(0, DEAD)
    net.flow(2)
    assert net.missed(0.01) == []


def test_what_a_tiny_path_could_not_copy_of_a_frame_is_still_resent():
    net = Bond("delay 20ms", "delay 15ms rate 100kbit", deadline=0.25).connect()
    net.flow(4)
    net.set(0, DEAD)
    net.client.send(*(message(len(net.sent_at) + n, SIZE) for n in range(20)))
    net.sent_at += [net.now] * 20
    net.run(0.1)
    net.set(0, "delay 20ms")
    net.flow(0.5)
    assert net.missed(0.02) == []


def test_a_fixed_code_moves_to_another_path_and_is_not_resent():
    net = Bond(*NEAR[:2], code="midas:N=2,B=18,T=12,M=2").connect()
    net.flow(1, 0.01)
    net.set(0, DEAD)
    net.flow(2, 0.01)
    assert len(net.missed(0.015)) < 10
    assert net.client.stream.counters.resent_bytes == 0


@both_carriers
def test_both_ends_tell_the_same_of_each_path(carrier):
    net = Bond("delay 10ms", "delay 40ms loss 20%", DEAD, carrier=carrier).connect()
    net.flow(8)
    ours, theirs = net.client.stats.paths, net.server.stats.paths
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


@settings(max_examples=25)
@given(st.lists(CHANGES, max_size=8), st.sampled_from(["ordered", "immediate", "playout"]))
def test_whatever_the_paths_do_each_message_comes_once_and_the_totals_agree(changes, delivery):
    net, plugged = Bond(*NEAR, delivery=delivery).connect(), [True] * 3

    def toggle(place):
        (net.unplug if plugged[place] else net.plug_in)(net.links[place])
        plugged[place] = not plugged[place]

    for place, line, seconds in changes:
        net.set(place, line) if line else toggle(place)
        net.flow(seconds)
    net.set(0, NEAR[0])
    if not plugged[0]:
        toggle(0)
    net.run(2)
    net.check(SIZE)
    assert net.client.stats.peer.missed == net.server.stats.missed


def test_the_handshakes_of_eight_paths_leave_enough_for_the_first_rescue():
    others = [(Netem(delay=0.02), Netem(delay=0.02))] * 7
    net = Network(None, carrier="quic", deadline=0.3, netem="delay 5ms", more_paths=others)
    net.shake_hands()
    net.run(0.25)
    net.stream(2)
    net.impair("loss 100%")
    net.stream(4)
    assert net.check().missed == 0
