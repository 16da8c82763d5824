"""Greetings, and the channels and priorities that routes are made of (row 28)."""

from itertools import count

import pytest
from hypothesis import given
from hypothesis import strategies as st

from midaslink.transport.carriers.udp import accepted, client, cookie
from midaslink.transport.netem.grammar import parse_netem
from midaslink.transport.session.stats.counters import Totals
from midaslink.transport.session.terms.options import Options
from midaslink.transport.session.wire.channels import MAIN, MAX_CHANNELS, Channel
from midaslink.transport.session.wire.packets import MEDIA, REPORT, BadPacketError, Flags
from midaslink.transport.session.wire.report import Report

from support.golden import golden
from support.virtual import Network

NARROW = "delay 20ms rate 2mbit limit 200"
TELEMETRY = b"T" * 200


def greeted(code=None, *, max_rate=None, theirs=b"server", **more):
    ours = Options(greeting=b"client", max_rate=max_rate)
    return Network(code, client_options=ours, server_options=Options(greeting=theirs), **more)


def offer(net, messages, channel):
    stream, now = net.client.stream, net.client.now
    for data in messages:
        if not stream.wait_for(len(data), now, channel.priority):
            stream.send([data], now, channel)


def telemetry_beside_video(net, priority):
    """The delays of 200 small messages that follow frames of 4 Mbit/s, and the frames' messages."""
    for frame in range(300):
        offer(net, [bytes(1316)] * 12, MAIN)
        if frame >= 100:
            offer(net, [TELEMETRY], Channel(1, priority))
        net.run(0.033)
    net.close()
    on_time = [each for each in net.server.messages if each.delay <= net.terms.deadline]
    delays = sorted(each.delay for each in on_time if each.data == TELEMETRY)
    return delays, len(on_time) - len(delays)


@pytest.mark.parametrize("carrier", ["udp", "quic"])
@pytest.mark.parametrize("seed", range(5))
def test_greetings_cross_a_bad_link_and_then_stop(carrier, seed):
    lossy = f"delay 20ms loss 40% seed {seed}"
    net = greeted(carrier=carrier, netem=lossy, reverse=lossy + "0").connect()
    net.run(3)
    ends = net.client.stream.greetings, net.server.stream.greetings
    assert [(each.theirs, each.owed) for each in ends] == [(b"server", b""), (b"client", b"")]


def test_a_peer_without_a_greeting_is_known_by_its_first_report():
    net = greeted(theirs=b"").connect()
    assert (net.client.stream.greetings.theirs, net.client.stream.greetings.owed) == (b"", b"")
    net.client.stream.counters.sent = 2**30
    net.server.stream.receiver.delivery.start_at([2**30])
    net.stream(3)
    net.run(0.1)
    assert net.server.sequences == [2**30, 2**30 + 1, 2**30 + 2]


@pytest.mark.parametrize(
    "setting",
    [
        {"netem": NARROW},
        {"netem": NARROW, "delivery": "immediate"},
        {"netem": "delay 20ms rate 1mbit limit 200", "more": "delay 25ms rate 1mbit limit 200"},
    ],
    ids=["ordered", "immediate", "bonded"],
)
def test_on_a_narrow_link_the_higher_priority_goes_first(setting):
    def race(priority):
        given = dict(setting)
        more = [parsed(given.pop("more"), "delay 25ms")] if "more" in given else []
        return telemetry_beside_video(greeted(more_paths=more, **given).connect(), priority)

    (alike, video_before), (first, video) = race(0), race(1)
    assert len(first) >= 199
    assert first[100] < alike[len(alike) // 2] / 2
    assert video > 0.97 * video_before


def parsed(*lines):
    return tuple(parse_netem(line).seeded(1) for line in lines)


@pytest.mark.parametrize("burst", ["auto", 0.02])
def test_under_a_rate_cap_the_higher_priority_is_let_in(burst):
    def race(priority):
        return telemetry_beside_video(greeted(max_rate=2e6, burst=burst).connect(), priority)[0]

    assert len(race(0)) < 150
    assert len(race(1)) == 200


def test_a_priority_is_let_in_where_one_packet_takes_a_fifth_of_the_deadline():
    assert len(telemetry_beside_video(greeted(max_rate=5e5).connect(), 1)[0]) == 200


@pytest.mark.parametrize("burst", ["auto", 0.03])
def test_a_source_that_follows_the_usable_rate_fits_under_a_cap(burst):
    net = greeted(max_rate=2e6, burst=burst).connect()
    assert net.client.stats.usable_rate is None
    telemetry_beside_video(net, 0)
    rate = net.client.stats.usable_rate
    assert rate == net.client.stats.paths[0].usable_rate > 1e6

    net = greeted(max_rate=2e6, burst=burst).connect()
    for _ in range(500):
        offer(net, [bytes(1316)], MAIN)
        net.run(8 * 1316 / rate)
    assert net.check(size=None).direct > 490


def test_messages_that_waited_behind_other_sessions_are_repaired_that_much_sooner():
    def latest(waited):
        link = "delay 60ms outage 10ms 40ms every 300ms 600ms"
        net = greeted(netem=link, reverse="delay 60ms", deadline=0.1).connect()
        for _ in range(300):
            net.client.stream.send([bytes(1316)] * 4, net.client.now, MAIN, waited)
            net.flush(net.client)
            net.run(0.02)
        net.close()
        delays = [each.delay for each in net.server.messages]
        assert min(delays) == pytest.approx(waited, abs=0.001)
        return max(each.delay for each in net.server.messages if each.recovered)

    assert latest(0.01) < latest(0) - 0.008


def test_a_gap_holds_up_only_its_own_channel():
    net = greeted("none", deadline=0.1).connect()
    net.lose_media({0})
    for data, number in [(b"lost", 2), (b"behind the gap", 2), (b"other", 5)]:
        offer(net, [data], Channel(number))
        net.run(0.005)
    net.run(0.03)
    assert [each.data for each in net.server.messages] == [b"other"]
    net.run(0.1)
    assert [each.data for each in net.server.messages] == [b"other", b"behind the gap"]


@given(st.lists(st.integers(0, MAX_CHANNELS - 1), max_size=60), st.integers(0, 99), st.booleans())
def test_each_channel_keeps_its_order_and_all_are_accounted_for(numbers, seed, near_the_wrap):
    net = greeted("none", deadline=0.1).connect()
    before = (2**28 - 2) * near_the_wrap
    net.client.stream.counters.sent = before
    net.server.stream.receiver.delivery.start_at([before])
    net.impair(f"delay 20ms 10ms loss 20% duplicate 10% seed {seed}")
    for place, number in enumerate(numbers):
        offer(net, [bytes([number, place])], Channel(number, number % 3))
        net.run(place % 3 * 0.002)
    net.close()
    got = [tuple(each.data) for each in net.server.messages]
    assert sorted(got, key=lambda each: each[0]) == sorted(set(got))
    assert all(numbers[place] == number for number, place in got)
    assert len(got) + net.server.stats.lost == len(numbers)
    assert net.server.stream.settled


@given(st.binary(max_size=40), st.lists(st.integers(0, 2**40), max_size=MAX_CHANNELS - 1))
def test_a_report_keeps_its_extension_and_notices_a_cut(greeting, further):
    report = Report(Flags.ACKS, 1, 0.5, Totals(sent=2**50), greeting, tuple(further))
    assert Report.unpack(report.pack() + b"later")[1:] == report[1:]
    with pytest.raises(BadPacketError):
        Report.unpack(report.pack()[:-1])


def test_the_wire_format_is_pinned(monkeypatch):
    numbers = count(1)
    for module in (accepted, client, cookie):
        monkeypatch.setattr(module, "token_bytes", lambda size: bytes([next(numbers)]) * size)
    monkeypatch.setattr(client, "randbits", lambda bits: 0x11223344)
    net = greeted("none").connect()
    for number in (0, 2, 15):
        offer(net, [b"on %d" % number], Channel(number))
    net.close()
    ours = [packet.hex() for _, packet in net.log if packet[0] in (MEDIA, REPORT)]
    assert ours == golden("channels-v1", ours)
