"""A session with shortcuts does what it would without them. All in virtual time."""

from dataclasses import replace
from itertools import count
from math import inf

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from midaslink.fec.elastic.records import SOURCE, WHOLE
from midaslink.transport.inputs.address import Path
from midaslink.transport.session.receiving.leeway import MOST_AHEAD
from midaslink.transport.session.sending.permits import MOST_AT_ONCE
from midaslink.transport.session.wire.channels import MAIN, Channel
from midaslink.transport.session.wire.envelopes import enveloped
from midaslink.transport.session.wire.packets import MEDIA

from support.express import OTHER_TAG, TAG, Tunnel, even, video
from support.pair import DEAD
from support.samples import KEY

CLEAN = "delay 20ms"
OUTAGES = "delay 80ms outage 30ms every 400ms"
"""Too far for resends, so repairs follow each message."""
NARROW_PAIR = "delay 20ms rate 3mbit", "delay 30ms rate 3mbit"
BOTH = {"forwards": True, "dispatches": True}


def at_both_ends(**options):
    return {"client_options": options, "server_options": options}


def datagrams(entries):
    return [(tag, datagram) for _, tag, datagram in entries]


def times(entries):
    return [entry[0] for entry in entries]


def twins(lines, scene, shortcuts, **terms):
    """The same scene without and with the shortcuts, up to the close."""
    nets = Tunnel(*lines, **terms), Tunnel(*lines, **shortcuts, **terms)
    for net in nets:
        for end in net.sides:
            end.stream.counters.start_tapes()
        scene(net)
        net.close()
    return nets


def recordings(end):
    tapes = [tape for path in end.stream.counters.paths.values() for tape in path.tapes]
    return [figure for tape in tapes for fate in tape.take() for figure in fate]


def without_round_trips(stats):
    return replace(stats, rtt=None, paths=[replace(each, rtt=None) for each in stats.paths])


def assert_alike(plain, fast):
    """Datagrams and packets at the same times, and the same in every book.

    A permit samples the gap between messages at another moment, which moves a probe a little.
    """
    dispatched = any(side.taken["dispatched"] for side in fast.sides.values())

    def close_to(figures):
        return pytest.approx(figures, abs=1e-4 if dispatched else 2e-6, rel=0)

    for ours, theirs in zip(fast.sides.values(), plain.sides.values(), strict=True):
        assert datagrams(ours.got) == datagrams(theirs.got)
        assert times(ours.got) == close_to(times(theirs.got))
        assert without_round_trips(ours.end.stats) == without_round_trips(theirs.end.stats)
        assert ours.end.stats.rtt == close_to(theirs.end.stats.rtt)
        assert recordings(ours.end) == close_to(recordings(theirs.end))
    for ours, theirs in (fast.log, plain.log), (fast.replies, plain.replies):
        assert times(ours) == close_to(times(theirs))


def assert_sound(net):
    """Nothing wrong, twice or out of order, and every datagram counted once."""
    for source, sink in (net.near, net.far), (net.far, net.near):
        given, got = datagrams(source.given), datagrams(sink.got)
        arrived, sent, stats = set(got), source.end.stats, sink.end.stats
        in_order = [each for each in given if each in arrived]
        if net.terms.delivery == "immediate":
            got, in_order = sorted(got), sorted(in_order)
        assert got == in_order
        assert len(got) == stats.direct + stats.recovered + stats.late
        assert len(given) == sent.sent == len(got) + stats.lost


def forwarded_alike(lines, scene, **terms):
    plain, fast = twins(lines, scene, {"forwards": True}, **terms)
    assert_alike(plain, fast)
    assert_sound(fast)
    return fast


def steady(net):
    net.play(300)


@st.composite
def links(draw):
    impairments = (
        ["delay 2ms", "delay 20ms", "delay 70ms", "delay 20ms 1ms"],
        ["", "loss 0.5%", "loss 3%"],
        ["", "outage 40ms every 300ms", "outage 200ms every 500ms", "stall 200ms every 500ms"],
        ["", "reorder 0.5%", "duplicate 3%", "corrupt 0.5%"],
        ["", "rate 3mbit", "rate 50mbit"],
    )
    return " ".join(draw(st.sampled_from(each)) for each in impairments)


@pytest.mark.parametrize(
    ("lines", "shape", "terms"),
    [
        ([CLEAN], even, {}),
        ([CLEAN], even, at_both_ends(key=KEY)),
        ([CLEAN], even, {"delivery": "immediate"}),
        (["delay 20ms rate 20mbit"], video, {}),
        (NARROW_PAIR, even, {}),
    ],
    ids=["plain", "keyed", "immediate", "video", "bonded"],
)
def test_most_of_a_steady_stream_is_forwarded_and_nothing_shows_it(lines, shape, terms):
    net = forwarded_alike(lines, lambda net: net.play(300, shape()), **terms)
    assert net.far.taken["forwarded"] > 240


@settings(max_examples=12)
@given(
    lines=st.lists(links(), min_size=1, max_size=2),
    shape=st.sampled_from([even, video]),
    deadline=st.sampled_from([0.15, 0.05, 0.4]),
    delivery=st.sampled_from(["ordered", "immediate"]),
    both_ways=st.booleans(),
)
def test_forwarding_changes_nothing_on_any_link(lines, shape, deadline, delivery, both_ways):
    def scene(net):
        net.play(250, shape(0.003), [net.near, net.far][: 1 + both_ways])

    forwarded_alike(lines, scene, deadline=deadline, delivery=delivery)


@pytest.mark.parametrize("terms", [{}, at_both_ends(key=KEY)], ids=["plain", "keyed"])
def test_most_of_a_steady_stream_takes_both_shortcuts_both_ways_and_nothing_shows_it(terms):
    plain, fast = twins([CLEAN], lambda net: net.play(300, sides=net.sides.values()), BOTH, **terms)
    assert_alike(plain, fast)
    for side in fast.sides.values():
        assert min(side.taken["dispatched"], side.taken["forwarded"]) > 200


@settings(max_examples=10)
@given(line=links(), interval=st.sampled_from([0.002, 0.0005, 0.007]), upstream=st.booleans())
def test_dispatching_misses_no_more_and_counts_all_on_any_link(line, interval, upstream):
    """A setting is chosen as a permit starts, and not with the next message. So the two sessions
    may part, and then meet other losses."""

    def uncounted(net):
        for end in net.sides:
            net.flush(end)
        return net.bytes_on(0) - sum(end.stats.wire_bytes for end in net.sides)

    def scene(net):
        handshake = uncounted(net)
        net.play(300, even(interval), [net.near if upstream else net.far])
        assert uncounted(net) == handshake

    plain, fast = twins([line], scene, BOTH)
    assert_sound(fast)
    ends = fast.client.stats, fast.server.stats
    assert sum(each.missed for each in ends) <= sum(end.stats.missed for end in plain.sides) + 2
    assert all(each.paths[0].sent_bytes == each.wire_bytes for each in ends)


@pytest.mark.parametrize(
    "terms",
    [{"delivery": "playout"}, {"code": "midas:N=2,B=18,T=12,M=2", "deadline": None}],
    ids=["playout", "fixed code"],
)
def test_what_the_session_must_time_or_decode_itself_is_not_forwarded(terms):
    assert not forwarded_alike([CLEAN], lambda net: net.play(50), **terms).far.taken


def test_a_rate_cap_holds_since_nothing_is_dispatched_under_it():
    plain, fast = twins([CLEAN], steady, BOTH, **at_both_ends(max_rate=3e6))
    assert_alike(plain, fast)
    assert not fast.near.taken


def test_nothing_is_dispatched_to_a_crowded_socket():
    net = Tunnel(CLEAN, **BOTH)
    net.near.wires[net.links[0]].crowded = True
    assert not net.play(100).near.taken


def test_several_senders_and_routes_keep_their_datagrams_and_their_order():
    def scene(net):
        routes = [(TAG, MAIN), (OTHER_TAG, MAIN), (b"\2\0", Channel(1))]
        for turn in (40, 1, 3, 40):
            for tag, channel in routes:
                net.play(turn, tag=tag, channel=channel)

    plain, fast = twins([CLEAN], scene, BOTH, **at_both_ends(greeting=b"routes"))
    assert_alike(plain, fast)
    assert_sound(fast)
    assert min(fast.near.taken["dispatched"], fast.far.taken["forwarded"]) > 100


def test_datagrams_of_any_size_and_in_any_number_pass():
    def scene(net):
        uncut = net.client.stream.sender.uncut_size - len(TAG)
        for number, size in (1, 0), (1, uncut), (1, uncut + 1), (2, 9000), (MOST_AT_ONCE + 1, 20):
            net.play(30).near.feed(net.datagrams(number, size))

    plain, fast = twins([CLEAN], scene, BOTH)
    assert_alike(plain, fast)
    assert datagrams(fast.far.got) == datagrams(fast.near.given)


def test_once_the_mtu_has_shrunk_not_even_an_earlier_repair_leaves_too_large():
    net = Tunnel(OUTAGES, **BOTH).play(500)
    net.set(0, f"{OUTAGES} mtu 900")
    size = net.client.stream.sender.paths[0].size
    while size.fell_at == -inf:
        net.play(1)
    since, dispatched = len(net.log), net.near.taken["dispatched"]
    net.play(200, size=200).close()
    assert max(len(packet) for _, packet in net.log[since:] if packet[0] == MEDIA) < 900
    assert net.near.taken["dispatched"] > dispatched
    assert_sound(net)


def test_a_source_that_pauses_has_each_repair_leave_at_its_time():
    net = Tunnel(OUTAGES, **BOTH).play(700)
    dispatched, coder = net.near.taken["dispatched"], net.client.stream.sender._coder
    while net.near.taken["dispatched"] == dispatched:
        net.play(1)
    net.set(0, OUTAGES, DEAD)
    repairs = 0
    while (due := coder.wake_at - net.client.now) < inf:
        before = coder.repair_bytes
        net.run(due + 1e-6)
        assert coder.repair_bytes > before
        repairs += 1
    assert repairs > 10


def test_a_last_datagram_that_is_lost_is_resent_as_soon():
    def scene(net):
        net.play(100).lose_media({0})
        net.play(1).run(0.5)

    plain, fast = twins([CLEAN], scene, BOTH)
    assert_alike(plain, fast)
    assert (fast.server.stats.recovered, fast.server.stats.missed) == (1, 0)


def test_a_client_that_moves_is_followed():
    def scene(net):
        net.play(100, sides=net.sides.values())
        net.links[0].client_path = Path(("192.0.2.77", 4000))
        net.play(200, sides=net.sides.values())

    plain, fast = twins([CLEAN], scene, BOTH)
    assert_alike(plain, fast)
    assert fast.replies[-1][2] == fast.links[0].client_path
    assert fast.far.taken["forwarded"] > 200


def test_a_bonded_path_may_die_leave_and_come_back():
    def scene(net):
        net.play(60).set(0, DEAD)
        net.play(60).unplug(net.links[0])
        net.set(0, CLEAN)
        net.plug_in(net.links[0])
        net.flush(net.client)
        net.play(200)

    assert forwarded_alike([CLEAN, "delay 30ms"], scene).far.taken["forwarded"] > 100


def test_a_path_that_is_replaced_first_has_its_journal_read():
    """The new connection is the quicker, so it opens while the old one's packets still come."""

    def scene(net):
        old, new = net.links
        net.unplug(new)
        net.flush(net.client)
        net.run(1)
        net.play(100).unplug(old)
        new.plan = old.plan
        net.plug_in(new)
        net.flush(net.client)
        net.run(0.1)

    assert forwarded_alike(["delay 41ms", "delay 5ms"], scene).far.taken["forwarded"] > 90


def test_a_session_that_is_broken_off_has_counted_all_that_passed():
    net = Tunnel(CLEAN, **BOTH).play(100)
    for end in net.sides:
        end.stream.lose("the test is over", end.now)
    assert net.client.stats.sent == 100
    assert net.server.stats.direct == len(net.far.got) > 80
    assert not any(wire.shortcuts for side in net.sides.values() for wire in side.wires.values())


def withheld(net, send):
    """The packets that the client makes meanwhile. They do not enter the link."""
    before, net.down = len(net.log), True
    send()
    net.down = False
    return [packet for _, packet in net.log[before:]]


def test_a_duplicate_of_a_forwarded_packet_takes_no_new_one_with_it():
    def scene(net):
        net.play(30).set(0, "delay 0ms", CLEAN)
        net.run(0.03)
        net.play(40)
        first, second = withheld(net, lambda: net.near.feed(net.datagrams(2)))
        net.to_server([first], net.links[0].client_path)
        net.to_server([first, second], net.links[0].client_path)

    assert forwarded_alike([CLEAN], scene).server.stats.rejected == {"duplicate": 1}


class Forger:
    """Sends messages of its own choice over a bonded session's first path."""

    def __init__(self, net):
        self._net, self._symbols = net, count()
        net.play(20).run(0.2)
        net.far.got.clear()

    def send(self, place, *, pause=0, symbol=None, size=1):
        """The message that is so many places after the last real one."""
        net, leg = self._net, self._net.bond.legs[0]
        now, message = net.client.now, TAG + bytes([place]) * size
        [frame] = enveloped([message], 20 + place, (1 << 32) - 1, 0, now - 0.02, pause)
        body = SOURCE.pack(99, next(self._symbols) if symbol is None else symbol) + WHOLE + frame
        packets = leg.link.packets([(MEDIA, leg.strand.number(), [body])], now - 0.02)
        net.to_server(packets, net.links[0].client_path)

    @property
    def got(self):
        return [datagram[0] for _, _, datagram in self._net.far.got]


@pytest.fixture
def net():
    return Tunnel(CLEAN, "delay 30ms", forwards=True)


def test_a_server_that_is_short_of_memory_neither_repeats_nor_loses_what_is_being_forwarded(net):
    forger = Forger(net)
    forger.send(1)
    net.flush(net.server)
    forger.send(0)
    net.server.stream.memory.shrink_to(0, net.now)  # as another session's growth makes the pool do
    net.flush(net.server)
    forger.send(2)
    forger.send(3)
    net.flush(net.server)
    assert forger.got == [0, 1, 2, 3]
    assert (net.server.stats.direct, net.server.stats.lost) == (24, 0)


def test_a_datagram_is_passed_on_once_although_the_decoder_took_its_packet_for_an_old_one(net):
    forger = Forger(net)
    forger.send(0, symbol=0)
    forger.send(1, symbol=0)
    net.flush(net.server)
    forger.send(1, symbol=1)
    forger.send(2, symbol=2)
    assert forger.got == [0, 1, 2]


def test_a_gap_that_is_not_worth_waiting_for_is_given_up_as_soon_as_its_turn_comes(net):
    forger = Forger(net)
    forger.send(1)
    forger.send(3, pause=255)
    forger.send(0)
    assert forger.got == [0, 1, 3]


def test_a_forwarder_keeps_no_copy_of_many_or_of_large_messages(net):
    delivery, wires = net.server.stream.receiver.delivery, net.far.wires.values()
    Forger(net)
    assert any(wire.shortcuts for wire in wires)
    delivery.add(21, [TAG + bytes(MOST_AHEAD * net.terms.mtu)], False, net.now, 0, net.now, 0)
    net.flush(net.server)
    assert not any(wire.shortcuts for wire in wires)


def test_a_journal_is_bounded(net):
    forger, journalled = Forger(net), []
    for place in range(250):
        forger.send(place)
        journalled.append(20 + len(forger.got) - net.server.stream.counters.direct)
    assert 10 < max(journalled) < 40
    assert forger.got == list(range(250))


def test_the_repairs_of_a_dense_stream_leave_with_its_messages():
    net = Tunnel(OUTAGES, **BOTH).play(700)
    sender, before, rings = net.client.stream.sender, len(net.log), net.near.timer_rings
    repair_bytes, given = sender.repair_bytes, len(net.near.given)
    net.near.taken.clear()
    net.play(500)
    with_a_message = set(times(net.near.given[given:]))
    alone = [at for at, each in net.log[before:] if each[0] == MEDIA and at not in with_a_message]
    assert sender.repair_bytes - repair_bytes > 100_000
    assert net.near.taken["dispatched"] > 300
    assert len(alone) < 10
    assert net.near.timer_rings - rings < 10
