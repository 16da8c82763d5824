"""Packets and messages that travel together are handled together, and each still counts once."""

from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from midaslink.transport.session.receiving.delivery import Delivery
from midaslink.transport.session.receiving.inbox import Inbox
from midaslink.transport.session.stats.counters import Counters
from midaslink.transport.session.terms.options import Options
from midaslink.transport.session.terms.terms import Terms

from support.virtual import CLIENT, KEY, MIDAS, Network, message

MODES = ["ordered", "immediate", "playout"]


def send_together(net, count):
    first = net.client.stream.counters.sent
    net.client.send(*map(message, range(first, first + count)))


@pytest.mark.parametrize("delivery", MODES)
@pytest.mark.parametrize("carrier", ["udp", "quic"])
def test_outages_among_batches_lose_nothing(carrier, delivery):
    net = Network(None, carrier=carrier, burst=0.03, delivery=delivery).connect()
    net.impair("delay 20ms outage 25ms every 150ms 200ms duplicate 5%")
    rng = Random(1)
    for _ in range(400):
        send_together(net, rng.randint(1, 9))
        net.run(0.002)
    net.impair("delay 20ms")
    stats = net.check()
    assert (stats.missed, stats.recovered > 100) == (0, True)


def test_a_fixed_code_gives_each_message_of_a_batch_its_slot():
    net = Network(MIDAS).connect()
    net.lose_media(range(5, 14))
    for _ in range(10):
        send_together(net, 4)
        net.run(0.04)
    stats = net.check()
    assert (stats.missed, stats.direct + stats.recovered, stats.recovered > 0) == (0, 40, True)


@pytest.mark.parametrize("key", [None, KEY])
def test_bad_packets_inside_a_batch_are_counted_and_spare_the_rest(key):
    options = Options(key=key)
    net = Network(None, burst=0, client_options=options, server_options=options).connect()
    net.down, start = True, len(net.log)
    send_together(net, 8)
    net.down = False
    a, b, c, d, e, f, g, h = (packet for _, packet in net.log[start:])
    damaged = c[:-1] + bytes([c[-1] ^ 1])
    net.to_server([a, b, damaged, c[:14], c, b, c, d, f, g, e, f, h], CLIENT)
    stats = net.check()
    assert (stats.direct, stats.packets_lost) == (8, 0)
    assert stats.rejected == {"corrupt": 1, "malformed": 1, "duplicate": 3}


@given(
    st.sampled_from(MODES),
    st.lists(st.tuples(st.integers(0, 40), st.integers(1, 6), st.floats(0, 0.05))),
)
def test_runs_that_overlap_deliver_each_message_once(mode, runs):
    counters, now = Counters(), 0.0
    delivery = Delivery(Terms.choose(delivery=mode), counters, inbox := Inbox(counters))
    for first, count, wait in runs:
        delivery.advance(now := now + wait)
        delivery.add(first, [bytes([n]) for n in range(first, first + count)], False, now, 0, now)
    delivery.advance(now, ending=True)
    messages = [inbox.take() for _ in range(len(inbox))]
    sequences = [each.sequence for each in messages]
    assert [each.data[0] for each in messages] == sequences
    assert len(set(sequences)) == len(sequences) == counters.direct + counters.late
    assert mode == "immediate" or sequences == sorted(sequences)
    assert len(sequences) + counters.lost == max((a + n for a, n, _ in runs), default=0)
