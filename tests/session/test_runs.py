"""Packets and messages that travel together are handled together, and each still counts once."""

from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from support.pair import CLIENT, MODES, Pair, wire
from support.pair.wire import MEDIA
from support.samples import KEY, MIDAS, message


def send_together(pair, count):
    first = pair.client.sent
    pair.client.send(*map(message, range(first, first + count)))


@pytest.mark.slow
@pytest.mark.parametrize("delivery", MODES)
@pytest.mark.parametrize("carrier", ["udp", "quic"])
def test_outages_among_batches_lose_nothing(carrier, delivery):
    pair = Pair(None, carrier=carrier, burst=0.03, delivery=delivery).connect()
    pair.impair("delay 20ms outage 25ms every 150ms 200ms duplicate 5%")
    rng = Random(1)
    for _ in range(400):
        send_together(pair, rng.randint(1, 9))
        pair.run(0.002)
    pair.impair("delay 20ms")
    stats = pair.check()
    assert (stats.missed, stats.recovered > 100) == (0, True)


def test_a_fixed_code_gives_each_message_of_a_batch_its_slot():
    pair = Pair(MIDAS).connect()
    pair.lose_media(range(5, 14))
    for _ in range(10):
        send_together(pair, 4)
        pair.run(0.04)
    stats = pair.check()
    assert (stats.missed, stats.direct + stats.recovered, stats.recovered > 0) == (0, 40, True)


@pytest.mark.parametrize("key", [None, KEY])
def test_bad_packets_inside_a_batch_are_counted_and_spare_the_rest(key):
    pair = Pair(None, burst=0, key=key).connect()
    pair.down, start = True, len(pair.log)
    send_together(pair, 8)
    pair.down = False
    a, b, c, d, e, f, g, h = (packet for _, packet in pair.log[start:])
    damaged = c[:-1] + bytes([c[-1] ^ 1])
    pair.to_server([a, b, damaged, c[:14], c, b, c, d, f, g, e, f, h], CLIENT)
    stats = pair.check()
    assert (stats.direct, stats.packets_lost) == (8, 0)
    assert stats.rejected == {"corrupt": 1, "malformed": 1, "duplicate": 3}


@given(
    st.sampled_from(MODES),
    st.lists(st.tuples(st.integers(0, 40), st.integers(1, 6), st.floats(0, 0.05))),
)
def test_runs_that_overlap_deliver_each_message_once(mode, runs):
    pair, symbols = Pair(None, delivery=mode).connect(), 0
    for first, count, wait in runs:
        pair.run(wait)
        numbered = [(n, bytes([n])) for n in range(first, first + count)]
        for body in wire.numbered_messages(numbered, pair.client.now, symbols):
            pair.client.inside.send_packet(MEDIA, body)
        symbols += count
    pair.run(0.5)
    sequences, stats = pair.server.sequences, pair.server.stats
    assert [each.data[0] for each in pair.server.messages] == sequences
    assert len(set(sequences)) == len(sequences) == stats.direct + stats.late
    assert mode == "immediate" or sequences == sorted(sequences)
    assert len(sequences) + stats.lost == max((a + n for a, n, _ in runs), default=0)
