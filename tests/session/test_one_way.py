"""Sessions with no way back, and what a replay can do to them."""

from math import inf

import pytest
from hypothesis import given
from hypothesis import strategies as st

from midaslink.fec import ConfigError
from midaslink.transport import SessionClosedError, SessionLostError

from support.golden import golden
from support.pair import CLIENT, OneWay, Pair, wire
from support.pair.wire import BEACON
from support.samples import KEY, MIDAS, message

ROUGH = "delay 30ms loss 1% outage 5ms 25ms every 400ms 900ms"


def intact(receiver, size=600):
    assert all(each.data == message(each.sequence, size) for each in receiver.messages)
    assert receiver.sequences == sorted(set(receiver.sequences))
    return len(receiver.messages)


@pytest.mark.parametrize("key", [None, KEY], ids=["plain", "keyed"])
@pytest.mark.parametrize("code", [None, "none", MIDAS])
def test_a_receiver_that_is_waiting_gets_all_and_sees_a_clean_end(code, key):
    one_way = OneWay(code, key=key)
    receiver = one_way.join()
    one_way.play(200)
    one_way.close()
    assert intact(receiver) == 200
    [session] = receiver.sessions
    assert type(session.outcome) is type(one_way.sender.outcome) is SessionClosedError
    assert (session.stats.peer.sent, session.stats.packets_lost) == (200, 0)
    assert one_way.sender.wake_at == inf


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_default_protection_repairs_outages_and_scattered_loss(seed):
    missed = {}
    for code in (None, "none"):
        one_way = OneWay(code, deadline=0.1)
        receiver = one_way.join(ROUGH, seed=seed)
        one_way.play(4000, 0.003, 1316)
        one_way.close()
        missed[code] = 4000 - intact(receiver, 1316) + receiver.sessions[0].stats.late
    assert missed["none"] > 80
    assert missed[None] < missed["none"] / 10


@pytest.mark.slow
@pytest.mark.parametrize("code", [None, MIDAS, "reshaped:M=4,B=5,T=3"])
def test_receivers_join_at_any_time_within_a_second_and_count_from_there(code):
    one_way, joined = OneWay(code), {}
    for seed in range(20):
        one_way.play(7 + 3 * seed)
        joined[one_way.join("delay 20ms loss 10%", seed=seed)] = one_way.now
    one_way.play(200)
    one_way.close()
    for receiver, at in joined.items():
        assert receiver.times[0] < at + 1
        stats = receiver.sessions[0].stats
        assert stats.peer.sent == intact(receiver) + stats.lost < one_way.sender.sent
        assert stats.lost < 0.2 * stats.peer.sent


def test_a_late_receiver_finds_its_place_in_every_channel():
    one_way = OneWay(greeting=b"routes")

    def play(turns):
        for _ in range(turns):
            for number in (0, 3, 3):
                one_way.sender.submit(bytes([number]), channel=number)
            one_way.run(0.01)

    play(100)
    receiver = one_way.join()
    play(100)
    one_way.close()
    [session] = receiver.sessions
    assert session.peer_greeting == b"routes"
    assert session.stats.peer.sent == len(receiver.messages) > 240
    assert not session.stats.missed


def test_counters_past_32_bits_do_not_keep_a_receiver_out():
    one_way = OneWay()
    one_way.run(0.1)
    one_way.sender.inside.send_from(message=3 * 2**32 - 60, packet=3 * 2**32 - 60)
    receiver = one_way.join()
    one_way.play(100)
    one_way.close()
    assert intact(receiver) > 80
    assert receiver.sequences[-1] == 3 * 2**32 + 39


def test_a_restarted_sender_is_heard_at_once_and_the_old_session_times_out():
    one_way = OneWay()
    receiver = one_way.join(idle_timeout=2)
    one_way.play(50)
    one_way.restart()
    one_way.play(50)
    one_way.run(3)
    assert receiver.sequences == [*range(50), *range(50)]
    assert [type(each.outcome) for each in receiver.sessions] == [SessionLostError, type(None)]


def test_after_an_outage_past_the_idle_time_out_it_goes_on():
    one_way = OneWay()
    receiver = one_way.join(idle_timeout=2)
    one_way.play(50)
    receiver.impair("loss 100%")
    one_way.play(300)
    receiver.impair("delay 20ms")
    one_way.play(100)
    one_way.close()
    assert 130 < intact(receiver) <= 150
    assert len(receiver.sessions) == 2


def test_every_packet_takes_every_path_and_each_message_comes_once():
    one_way = OneWay("none")
    one_way.add_path("second")
    receiver = one_way.join("loss 10%")
    one_way.play(1000)
    one_way.close()
    assert 975 < intact(receiver) < 1000
    assert one_way.sender.stats.wire_bytes == sum(len(each) + 28 for each in one_way.log)


def test_playout_keeps_its_timing_to_the_end():
    one_way = OneWay("none", deadline=1, delivery="playout")
    receiver = one_way.join()
    one_way.play(50)
    one_way.close()
    assert intact(receiver) == 50
    assert min(each.delay for each in receiver.messages) > 0.85


def test_the_sender_keeps_nothing_for_answers_and_idles_on_beacons():
    one_way = OneWay()
    one_way.play(500)
    one_way.run(1)
    assert not one_way.sender.inside.awaits_acknowledgements
    one_way.log.clear()
    one_way.run(60)
    assert {each[0] for each in one_way.log} == {BEACON}
    assert 8 * sum(len(each) + 28 for each in one_way.log) / 60 < 15_000
    assert not one_way.sender.outcome


def test_beacons_leave_most_of_a_small_cap_to_the_messages():
    one_way = OneWay("none", deadline=1, max_rate=16e3)
    receiver = one_way.join()
    one_way.run(1)
    one_way.log.clear()
    one_way.play(300, 0.1, size=50)
    assert 8 * sum(len(each) + 28 for each in one_way.log) / 30 < 16e3
    one_way.close()
    assert intact(receiver, 50) == 300


def test_a_greeting_that_would_not_fit_a_beacon_is_refused():
    with pytest.raises(ConfigError, match="or give --mtu 7"):
        OneWay(greeting=bytes(320), mtu=576)


def recording(closed):
    one_way = OneWay()
    receiver = one_way.join(idle_timeout=2)
    one_way.play(100)
    one_way.close() if closed else one_way.run(0.2)
    one_way.receivers.clear()
    receiver.poll(one_way.now + 0.1)
    return one_way, receiver, list(one_way.log)


def replay(packets, receiver, one_way):
    for packet in packets:
        receiver.hear([packet], one_way.now)
        receiver.poll(one_way.now)


@pytest.mark.parametrize(("closed", "pause"), [(False, 0.1), (False, 5), (True, 0.1)])
def test_a_replay_delivers_nothing_twice(closed, pause):
    one_way, receiver, packets = recording(closed)
    one_way.now += pause
    receiver.poll(one_way.now)
    replay(packets, receiver, one_way)
    assert intact(receiver) == 100
    assert len(receiver.sessions) == 1


@pytest.mark.parametrize(("age", "delivered"), [(50, 100), (70, 0)])
def test_a_new_receiver_takes_a_recording_only_within_the_window(age, delivered):
    one_way, _, packets = recording(closed=True)
    one_way.now += age
    replay(packets, receiver := one_way.join(), one_way)
    assert intact(receiver) == delivered


def test_one_fresh_beacon_does_not_let_a_recording_be_drawn_out():
    one_way = OneWay()
    one_way.play(1000)
    first, *rest = one_way.log
    receiver = one_way.join(idle_timeout=2)
    for packet in [first, *(each for each in rest if each[0] != BEACON)]:
        replay([packet], receiver, one_way)
        one_way.now += 0.1
    assert 0 < intact(receiver) <= 20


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
    one_way = OneWay()
    receiver = one_way.join(**options)
    one_way.play(100)
    assert not receiver.messages
    assert receiver.rejected[reason] > 5
    assert caplog.text.count(words) == 1


@pytest.mark.parametrize(("key", "window"), [(KEY, inf), (None, 60)])
def test_clocks_need_not_agree_without_a_window_or_a_key(key, window):
    one_way = OneWay(key=key)
    receiver = one_way.join(skew=-1e9, window=window)
    one_way.play(10)
    one_way.close()
    assert intact(receiver) == 10


def test_senders_past_the_limit_are_left_out(caplog):
    one_way = OneWay()
    receiver = one_way.join(max_sessions=2)
    for _ in range(4):
        one_way.play(10)
        one_way.restart()
    assert len(receiver.sessions) == 2
    assert caplog.text.count("over the limit of 2 sessions") == 1


@given(st.data())
def test_a_beacon_that_was_changed_opens_nothing(data):
    one_way = OneWay()
    one_way.run(0)
    beacon = one_way.log[0]
    place = data.draw(st.integers(0, len(beacon) - 5))
    changed = wire.with_byte(beacon, place, beacon[place] ^ data.draw(st.integers(1, 255)))
    replay([changed], receiver := one_way.join(), one_way)
    assert not receiver.sessions


def test_ends_that_disagree_about_the_flag_name_it(caplog):
    one_way, pair = OneWay(), Pair()
    one_way.run(1)
    for packet in one_way.log:
        pair.to_server([packet], CLIENT)
    assert caplog.text.count("this end needs --one-way too") == 1
    pair.down = True
    pair.run(11)
    assert "--one-way" in str(pair.client.failure)
    replay([packet for _, packet in pair.log], one_way.join(), one_way)
    assert caplog.text.count("give it --one-way too") == 1


@pytest.mark.parametrize("key", [None, KEY], ids=["plain", "keyed"])
def test_the_wire_format_is_pinned(key, patch):
    patch.counted_secrets()
    one_way = OneWay("elastic:deadline=100ms,burst=70ms", key=key, greeting=b"hello")
    for number, data in enumerate([b"one", b"two", b"three"]):
        one_way.sender.submit(data, channel=number)
        one_way.run(0.01)
    one_way.close()
    ours = [packet.hex() for packet in one_way.log]
    pinned = golden(f"one-way-v1-{'keyed' if key else 'plain'}", ours)
    assert ours == pinned
    replay(map(bytes.fromhex, pinned), receiver := one_way.join(), one_way)
    assert [each.data for each in receiver.messages] == [b"one", b"two", b"three"]


@given(st.integers(0, 94))
def test_a_burst_keeps_the_other_assumptions_as_far_as_it_leaves_room(burst):
    code = OneWay(deadline=0.1, burst=burst / 1e3).parameters.code
    assert (code.burst, code.loss) == (burst / 1e3, 0.02)
    assert code.jitter == 0.01 or burst > 83


@pytest.mark.parametrize("deadline", [0.01, 0.012, 0.1, 10])
def test_every_deadline_has_a_default_protection(deadline):
    assert 0 < OneWay(deadline=deadline).parameters.code.burst < deadline
