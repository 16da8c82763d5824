"""Sessions with no way back (row 30), and what a replay can do to them."""

import asyncio
from itertools import count
from math import inf

import pytest
from hypothesis import given
from hypothesis import strategies as st

from midaslink.fec import ConfigError
from midaslink.transport import SessionClosedError, SessionLostError, connect, serve
from midaslink.transport.bonding.client import PathPlan
from midaslink.transport.carriers.one_way import transmitter
from midaslink.transport.carriers.udp.wire import BEACON, Handshake
from midaslink.transport.netem.grammar import parse_netem
from midaslink.transport.session.wire.channels import Channel

from support.golden import golden
from support.one_way import Air
from support.virtual import CLIENT, KEY, MIDAS, SERVER, Network, message

ROUGH = "delay 30ms loss 1% outage 5ms 25ms every 400ms 900ms"


def intact(hearer, size=600):
    assert all(each.data == message(each.sequence, size) for each in hearer.messages)
    assert hearer.sequences == sorted(set(hearer.sequences))
    return len(hearer.messages)


@pytest.mark.parametrize("key", [None, KEY], ids=["plain", "keyed"])
@pytest.mark.parametrize("code", [None, "none", MIDAS])
def test_a_receiver_that_is_waiting_gets_all_and_sees_a_clean_end(code, key):
    air = Air(code, key=key)
    hearer = air.join()
    air.play(200)
    air.close()
    assert intact(hearer) == 200
    [stream] = hearer.streams
    assert type(stream.outcome) is type(air.stream.outcome) is SessionClosedError
    assert (stream.stats().peer.sent, stream.stats().packets_lost) == (200, 0)
    assert air.sender.wake_at == inf


@pytest.mark.parametrize("seed", range(3))
def test_the_default_protection_repairs_outages_and_scattered_loss(seed):
    missed = {}
    for code in (None, "none"):
        air = Air(code, deadline=0.1)
        hearer = air.join(ROUGH, seed=seed)
        air.play(4000, 0.003, 1316)
        air.close()
        missed[code] = 4000 - intact(hearer, 1316) + hearer.streams[0].stats().late
    assert missed["none"] > 80
    assert missed[None] < missed["none"] / 10


@pytest.mark.parametrize("code", [None, MIDAS, "reshaped:M=4,B=5,T=3"])
def test_receivers_join_at_any_time_within_a_second_and_count_from_there(code):
    air, joined = Air(code), {}
    for seed in range(20):
        air.play(7 + 3 * seed)
        joined[air.join("delay 20ms loss 10%", seed=seed)] = air.now
    air.play(200)
    air.close()
    for hearer, at in joined.items():
        assert hearer.times[0] < at + 1
        stats = hearer.streams[0].stats()
        assert stats.peer.sent == intact(hearer) + stats.lost < air.stream.counters.sent
        assert stats.lost < 0.2 * stats.peer.sent


def test_a_late_receiver_finds_its_place_in_every_channel():
    air = Air(greeting=b"routes")

    def play(turns):
        for _ in range(turns):
            for number in (0, 3, 3):
                air.stream.send([bytes([number])], air.now, Channel(number))
            air.run(0.01)

    play(100)
    hearer = air.join()
    play(100)
    air.close()
    [stream] = hearer.streams
    assert stream.greetings.theirs == b"routes"
    assert stream.stats().peer.sent == len(hearer.messages) > 240
    assert not stream.stats().missed


def test_counters_past_32_bits_do_not_keep_a_receiver_out():
    air = Air()
    air.run(0.1)
    air.stream.counters.sent = air.stream.sender.paths[0].ledger.next_number = 3 * 2**32 - 60
    hearer = air.join()
    air.play(100)
    air.close()
    assert intact(hearer) > 80
    assert hearer.sequences[-1] == 3 * 2**32 + 39


def test_a_restarted_sender_is_heard_at_once_and_the_old_session_times_out():
    air = Air()
    hearer = air.join(idle_timeout=2)
    air.play(50)
    air.restart()
    air.play(50)
    air.run(3)
    assert hearer.sequences == [*range(50), *range(50)]
    assert [type(each.outcome) for each in hearer.streams] == [SessionLostError, type(None)]


def test_after_an_outage_past_the_idle_time_out_it_goes_on():
    air = Air()
    hearer = air.join(idle_timeout=2)
    air.play(50)
    hearer.link.change(parse_netem("loss 100%").seeded(1))
    air.play(300)
    hearer.link.change(parse_netem("delay 20ms").seeded(1))
    air.play(100)
    air.close()
    assert 130 < intact(hearer) <= 150
    assert len(hearer.streams) == 2


def test_every_packet_takes_every_path_and_each_message_comes_once():
    air = Air("none")
    air.sender.add(PathPlan("second", SERVER.remote), air.now)
    hearer = air.join("loss 10%")
    air.play(1000)
    air.close()
    assert 975 < intact(hearer) < 1000
    assert air.stream.counters.wire_bytes == sum(len(each) + 28 for each in air.log)


def test_playout_keeps_its_timing_to_the_end():
    air = Air("none", deadline=1, delivery="playout")
    hearer = air.join()
    air.play(50)
    air.close()
    assert intact(hearer) == 50
    assert min(each.delay for each in hearer.messages) > 0.85


def test_the_sender_keeps_nothing_for_answers_and_idles_on_beacons():
    air = Air()
    air.play(500)
    air.run(1)
    assert not air.stream.sender.paths[0].ledger.open
    air.log.clear()
    air.run(60)
    assert {each[0] for each in air.log} == {BEACON}
    assert 8 * sum(len(each) + 28 for each in air.log) / 60 < 15_000
    assert not air.stream.outcome


def test_beacons_leave_most_of_a_small_cap_to_the_messages():
    air = Air("none", deadline=1, max_rate=16e3)
    hearer = air.join()
    air.run(1)
    air.log.clear()
    air.play(300, 0.1, size=50)
    assert 8 * sum(len(each) + 28 for each in air.log) / 30 < 16e3
    air.close()
    assert intact(hearer, 50) == 300


def test_a_greeting_that_would_not_fit_a_beacon_is_refused():
    with pytest.raises(ConfigError, match="or give --mtu 7"):
        Air(greeting=bytes(320), mtu=576)


def recording(closed):
    air = Air()
    hearer = air.join(idle_timeout=2)
    air.play(100)
    air.close() if closed else air.run(0.2)
    air.hearers.clear()
    hearer.poll(air.now + 0.1)
    return air, hearer, list(air.log)


def replay(packets, hearer, air):
    for packet in packets:
        hearer.hear([packet], air.now)
        hearer.poll(air.now)


@pytest.mark.parametrize(("closed", "pause"), [(False, 0.1), (False, 5), (True, 0.1)])
def test_a_replay_delivers_nothing_twice(closed, pause):
    air, hearer, packets = recording(closed)
    air.now += pause
    hearer.poll(air.now)
    replay(packets, hearer, air)
    assert intact(hearer) == 100
    assert len(hearer.streams) == 1


@pytest.mark.parametrize(("age", "delivered"), [(50, 100), (70, 0)])
def test_a_new_receiver_takes_a_recording_only_within_the_window(age, delivered):
    air, _, packets = recording(closed=True)
    air.now += age
    replay(packets, hearer := air.join(), air)
    assert intact(hearer) == delivered


def test_one_fresh_beacon_does_not_let_a_recording_be_drawn_out():
    air = Air()
    air.play(1000)
    first, *rest = air.log
    hearer = air.join(idle_timeout=2)
    for packet in [first, *(each for each in rest if each[0] != BEACON)]:
        replay([packet], hearer, air)
        air.now += 0.1
    assert 0 < intact(hearer) <= 20


@pytest.mark.parametrize(
    ("options", "reason", "words"),
    [
        ({"skew": 3600}, "clock", "3600s behind this machine's clock"),
        ({"skew": -90}, "clock", "ahead of this machine's clock"),
        ({"key": bytes(32)}, "key", "--key-file"),
        ({"key": None}, "key", "--key-file"),
    ],
)
def test_a_sender_that_is_turned_away_is_explained_once(options, reason, words, caplog):
    air = Air()
    hearer = air.join(**options)
    air.play(100)
    assert not hearer.messages
    assert hearer.listener.rejected[reason] > 5
    assert caplog.text.count(words) == 1


@pytest.mark.parametrize(("key", "window"), [(KEY, inf), (None, 60)])
def test_clocks_need_not_agree_without_a_window_or_a_key(key, window):
    air = Air(key=key)
    hearer = air.join(skew=-1e9, window=window)
    air.play(10)
    air.close()
    assert intact(hearer) == 10


def test_senders_past_the_limit_are_left_out(caplog):
    air = Air()
    hearer = air.join(max_sessions=2)
    for _ in range(4):
        air.play(10)
        air.restart()
    assert len(hearer.streams) == 2
    assert caplog.text.count("over the limit of 2 sessions") == 1


@given(st.data())
def test_a_beacon_that_was_changed_opens_nothing(data):
    air = Air()
    air.run(0)
    frame = bytearray(air.log[0][:-4])
    frame[data.draw(st.integers(0, len(frame) - 1))] ^= data.draw(st.integers(1, 255))
    kind, session, version = frame[0], int.from_bytes(frame[1:5]), frame[5]
    hearer = air.join()
    replay(
        [Handshake(kind, session, bytes(frame[6:22]), bytes(frame[22:]), version).pack()],
        hearer,
        air,
    )
    assert not hearer.streams


def test_ends_that_disagree_about_the_flag_name_it(caplog):
    air, net = Air(), Network()
    air.run(1)
    for packet in air.log:
        net.to_server([packet], CLIENT)
    assert caplog.text.count("this end needs --one-way too") == 1
    net.down = True
    net.run(11)
    assert "--one-way" in str(net.client.connection.failure)
    replay([packet for _, packet in net.log], air.join(), air)
    assert caplog.text.count("give it --one-way too") == 1


@pytest.mark.parametrize("key", [None, KEY], ids=["plain", "keyed"])
def test_the_wire_format_is_pinned(key, monkeypatch):
    numbers = count(1)
    monkeypatch.setattr(transmitter, "token_bytes", lambda size: bytes([next(numbers)]) * size)
    monkeypatch.setattr(transmitter, "randbits", lambda bits: 0x11223344)
    air = Air("elastic:deadline=100ms,burst=70ms", key=key, greeting=b"hello")
    for number, data in enumerate([b"one", b"two", b"three"]):
        air.stream.send([data], air.now, Channel(number))
        air.run(0.01)
    air.close()
    ours = [packet.hex() for packet in air.log]
    pinned = golden(f"one-way-v1-{'keyed' if key else 'plain'}", ours)
    assert ours == pinned
    replay(map(bytes.fromhex, pinned), hearer := air.join(), air)
    assert [each.data for each in hearer.messages] == [b"one", b"two", b"three"]


async def test_the_library_works_one_way():
    heard, done = [], asyncio.Event()

    async def listen(session):
        heard.extend([each.data async for each in session])
        with pytest.raises(ConfigError, match="only receives"):
            await session.send(b"back")
        done.set()

    async with serve(listen, "udp://127.0.0.1:0", one_way=True, key=KEY) as server:
        async with connect(server.url, one_way=True, key=KEY, deadline=0.5) as session:
            for number in range(20):
                await session.send(message(number))
        await done.wait()
    assert heard == [message(number) for number in range(20)]
    assert str(session.code) == "elastic:deadline=500ms,burst=150ms,jitter=50ms,loss=2%"


@pytest.mark.parametrize(
    ("url", "options", "cause"),
    [
        ("quic://127.0.0.1:9", {}, "write udp://127.0.0.1:9"),
        ("udp://127.0.0.1:9", {"burst": "auto"}, "fixed burst"),
        ("udp://127.0.0.1:9", {"max_overhead": 0.5}, "fixed burst"),
        ("udp://127.0.0.1:9?backup", {}, "every packet on every path"),
        ("udp://239.1.1.1:9", {"one_way": False}, "--one-way"),
    ],
)
async def test_what_needs_a_way_back_is_refused(url, options, cause):
    with pytest.raises(ConfigError, match=cause):
        await connect(url, **{"one_way": True} | options)


@given(st.integers(0, 94))
def test_a_burst_keeps_the_other_assumptions_as_far_as_it_leaves_room(burst):
    code = Air(deadline=0.1, burst=burst / 1e3).terms.code
    assert (code.burst, code.loss) == (burst / 1e3, 0.02)
    assert code.jitter == 0.01 or burst > 83


@pytest.mark.parametrize("deadline", [0.01, 0.012, 0.1, 10])
def test_every_deadline_has_a_default_protection(deadline):
    assert 0 < Air(deadline=deadline).terms.code.burst < deadline
