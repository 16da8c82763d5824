"""Sessions under the elastic code, in virtual time."""

import pytest

from midaslink.fec import ConfigError, FrameTooLargeError

from support.pair import Pair
from support.samples import message
from support.traces import measured

ROOMY = "delay 20ms limit 100000"


def elastic(**options):
    return Pair(None, netem=ROOMY, lag=0.001, deadline=0.1, burst=0.07, **options).connect()


def send_all(pair, sizes, interval):
    first = pair.client.sent
    for sequence, size in enumerate(sizes, first):
        pair.client.send(message(sequence, size))
        pair.run(interval)


def assert_all_on_time(pair, sizes):
    stats = pair.check(size=None)
    assert [each.data for each in pair.server.messages] == [message(*x) for x in enumerate(sizes)]
    assert stats.missed == 0
    return stats


def test_it_is_the_default():
    assert str(Pair(None, deadline=0.3).parameters.code) == "elastic:deadline=300ms,burst=auto"


@pytest.mark.parametrize("rate", [1, 10, 50])
def test_the_last_message_before_a_pause_is_repaired_and_then_repairs_stop(rate):
    pair = elastic()
    pair.play(20, 1 / rate)
    pair.down, sent_at = True, pair.now
    pair.play(1, 0.07)
    pair.down = False
    pair.run(5)
    assert pair.server.messages[-1].recovered
    assert pair.media_times()[-1] - sent_at < 0.1
    assert_all_on_time(pair, [600] * 21)


def test_a_clean_link_delivers_at_once_without_algebra():
    pair = elastic()
    pair.play(400, 0.0026, size=1316)
    pair.run(0.5)
    eliminations = pair.server.inside.eliminations  # the close lets go of the decoder
    stats = assert_all_on_time(pair, [1316] * 400)
    assert stats.delay_p99 < 1e-4
    assert eliminations == [0]


@pytest.mark.parametrize("mtu", [576, 1280, 1420])
def test_messages_of_every_size_arrive_whole_within_the_mtu(mtu):
    pair = elastic(mtu=mtu, client_options={"mtu": mtu})
    sizes = [0, 1, 1316, 1472, 65_507, *range(mtu - 110, mtu - 80), 4 << 20, 0]
    send_all(pair, sizes[:-2], 0.01)
    pair.down = True
    send_all(pair, sizes[-2:], 0.01)
    pair.down = False
    assert assert_all_on_time(pair, sizes).recovered == 2
    assert max(len(packet) for _, packet in pair.log) + 48 == mtu


def test_the_largest_message_passes_and_one_more_byte_is_refused():
    pair = elastic()
    largest = pair.client.max_size
    with pytest.raises(FrameTooLargeError, match="16,777,216"):
        pair.client.send(bytes(largest + 1))
    send_all(pair, [largest, 5], 0.01)
    assert_all_on_time(pair, [largest, 5])


@pytest.mark.parametrize("first_lost", [0, 200, 399])
def test_an_outage_at_the_start_middle_or_end_of_a_keyframe(first_lost):
    pair = elastic()
    sizes = [*[2600] * 30, 400 * 1316, *[2600] * 30]
    send_all(pair, sizes[:30], 0.01)
    count, begins = iter(range(10**6)), []

    def outage(_):
        if next(count) == first_lost:
            begins.append(pair.now)
        return bool(begins) and pair.now <= begins[0] + 0.07

    pair.drop = outage
    send_all(pair, sizes[30:], 0.01)
    assert_all_on_time(pair, sizes)
    assert pair.server.messages[30].recovered


def test_an_outage_that_no_code_could_repair_is_refused_with_settings_that_work():
    with pytest.raises(ConfigError, match="a burst of up to 94ms, or a deadline of 128ms"):
        Pair(None, deadline=0.1, burst=0.12)
    assert Pair(None, deadline=0.1, burst=0.094)
    assert Pair(None, deadline=0.128, burst=0.12)


def test_conflicting_options_are_refused():
    with pytest.raises(ConfigError, match="exclude each other"):
        Pair("none", burst=0.01)
    with pytest.raises(ConfigError, match="deadline of its own"):
        Pair("elastic:deadline=100ms", deadline=0.2)


def test_after_a_long_outage_it_resumes_and_repairs_again():
    pair = elastic()
    for seconds_down in (10, 0.07):
        pair.play(200, 0.0026)
        pair.down = True
        pair.play(int(seconds_down / 0.0026), 0.0026)
        pair.down = False
    pair.play(100, 0.0026)
    assert pair.check().direct == 500
    assert pair.server.sequences[-326:] == list(range(4372 - 326, 4372))


def test_declared_jitter_moves_the_repairs_forward():
    def misses(spec):
        pair = Pair(spec, netem="delay 30ms 10ms").connect()
        pair.impair("delay 30ms 10ms outage 40ms every 300ms")
        pair.play(1000, 0.003)
        return pair.check().missed

    assert misses("elastic:burst=65ms,jitter=20ms") == 0 < misses("elastic:burst=65ms")


@pytest.mark.slow
def test_the_benchmark_link():
    pair = elastic()
    pair.impair("delay 20ms loss 0.2% outage 10ms 70ms every 300ms 1200ms")
    pair.play(23_000, 1316 * 8 / 4e6, size=1316)
    stats = pair.check(1316)
    assert stats.recovered > 1000
    assert stats.missed <= 23
    assert pair.client.stats.overhead < 0.9


def test_real_frame_sizes():
    sizes = [int(line) for line in measured("x264_frame_sizes.txt").read_text().split()]
    pair = elastic()
    pair.impair(f"{ROOMY} outage 70ms every 100ms 400ms")
    send_all(pair, sizes, 1 / 30)
    assert assert_all_on_time(pair, sizes).recovered > len(sizes) / 10
    assert pair.client.stats.overhead < 1.2
