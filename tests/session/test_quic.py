"""What is particular to the QUIC carrier."""

import pytest

from support.pair import Pair, address
from support.samples import MIDAS, RESHAPED, message


def test_small_packets_are_never_packed_together():
    pair = Pair(RESHAPED, carrier="quic").connect()
    pair.log.clear()
    for sequence in range(5):
        pair.client.send(message(sequence, 90))
    assert len(pair.log) == 4 * 20 + 1


def test_a_burst_of_udp_packets_is_a_burst_of_the_codes():
    pair = Pair(MIDAS, carrier="quic").connect()
    pair.play(20, size=20)
    count = iter(range(10**6))
    pair.drop = lambda _: next(count) < 9
    pair.play(40, size=20)
    stats = pair.check(20)
    assert stats.missed == 0
    assert 7 <= stats.recovered <= 9  # an acknowledgement may be among the nine


@pytest.mark.slow
def test_five_megabits_keep_their_rate_at_100ms_and_2_percent_loss():
    pair = Pair(None, carrier="quic", netem="delay 50ms", reverse="delay 50ms").connect()
    pair.impair("delay 50ms loss 2%", "delay 50ms loss 2% seed 2")
    start = pair.now
    pair.play(4000, 1200 * 8 / 5e6, size=1200)
    stats = pair.check(1200)
    assert stats.missed < 40
    assert not pair.client.stats.dropped
    assert pair.server.times[-1] - start < 4000 * 1200 * 8 / 5e6 + 0.15
    assert min(each.delay for each in pair.server.messages[-200:]) < 0.001


def test_what_goes_stale_while_the_path_is_unproved_is_dropped_and_counted():
    pair = Pair(None, carrier="quic", deadline=0.1).connect()
    pair.move_client(address("192.0.2.2", 50000))
    pair.play(1, 0.021, size=10)
    pair.down = True
    for sequence in range(30):
        pair.server.send(message(sequence, 1000))
        pair.run(0.01)
    dropped = pair.server.stats.dropped
    assert dropped["stale"] + dropped["backlog"] > 10
