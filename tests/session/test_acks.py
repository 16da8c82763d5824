"""The record of a path: what the receiver tells, and what the sender's ledger makes of it."""

from collections import Counter
from math import inf
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from midaslink.transport.session.paths import ledger
from midaslink.transport.session.paths.ledger import Ledger, Sent
from midaslink.transport.session.receiving.acknowledger import Acknowledger
from midaslink.transport.session.receiving.arrivals import Arrivals
from midaslink.transport.session.wire.acks import LOST, MAX_SPANS, UNTIMED, pack_ack, unpack_ack
from midaslink.transport.session.wire.packets import MEDIA, BadPacketError

from support.golden import golden
from support.virtual import Network


def acknowledgements(arrivals, reordering=0):
    """(time, body) for packets given as (time, number)."""
    seen = Arrivals()
    seen.reordering = reordering
    acknowledger, told = Acknowledger(seen, 0.1), []
    now = 0
    for at, number in [*sorted(arrivals), (inf, None)]:
        while acknowledger.wake_at < at:
            now = max(now, acknowledger.wake_at)
            told += [(now, body)] if (body := acknowledger.poll(now)) else []
        if number is not None:
            acknowledger.note(number, 1, 1200, now := at)
    return told


def fates(told, count):
    """The first that is told of each packet."""
    known = {}
    for at, body in told:
        for first, end, arrival in unpack_ack(body, 0, count, at):
            known = dict.fromkeys(range(first, end), arrival) | known
    return known


@given(st.integers(0, 10**6), st.floats(0, 0.3), st.sampled_from([0, 0.02]))
def test_every_fate_is_told_although_every_other_acknowledgement_is_lost(seed, loss, jitter):
    rng = Random(seed)
    truth = {n: n * 0.003 + jitter * rng.random() for n in range(200) if rng.random() >= loss}
    truth[200] = 1
    told = acknowledgements([(at, n) for n, at in truth.items()], reordering=1.2 * jitter)
    known = fates([*told[::2], told[-1]], 201)
    assert known == pytest.approx({n: truth.get(n, LOST) for n in range(201)}, abs=1e-4)


def test_a_loss_is_still_told_after_an_outage_of_the_way_back():
    told = acknowledgements([(n * 0.003, n) for n in range(200) if n != 20])
    known = fates([each for each in told if each[0] > 0.3], 200)
    assert (known[19], known[20], known[21]) == (UNTIMED, LOST, UNTIMED)


def test_a_calm_path_is_acknowledged_half_as_often_as_one_that_has_just_lost_a_packet():
    told = acknowledgements([(n * 0.002, n) for n in range(4000) if n != 1000])
    each_second = Counter(int(at) for at, _ in told)
    assert [round(each_second[second], -1) for second in (1, 3, 6)] == [20, 40, 20]


@given(st.binary(max_size=40))
def test_any_bytes_are_read_or_refused(body):
    try:
        spans = unpack_ack(body, 5, 50, 0)
    except BadPacketError:
        return
    assert all(5 < end <= 50 for _, end, _ in spans)


def test_an_acknowledgement_is_bounded_and_cannot_tell_of_the_future():
    body = pack_ack(1000, [(1, 0.0)] * 1000, 0)
    assert len(unpack_ack(body, 0, 1000, 0)) == MAX_SPANS
    for bad, unsent in ((body, 999), (body + bytes(4), 1000)):
        with pytest.raises(BadPacketError):
            unpack_ack(bad, 0, unsent, 0)


def test_the_ledger_splits_runs_and_is_bounded():
    book, bodies = Ledger(10), [b"a", b"bb", b"ccc"]
    for _ in range(ledger.MAX_PACKETS // 3 + 2):
        book.enter(Sent(book.next_number, bodies, MEDIA, book.size_of(bodies), 0, 0, 0, b""))
    assert book.first_open == 6
    assert [(each.first, each.size) for each in book.settle(10)] == [(6, 36), (9, 11)]
    assert (book.first_open, book.size) == (10, 25 + 36 * (len(book.open) - 1))


def test_the_packets_that_are_negotiated_are_pinned():
    """A session on a small path, so that it has acknowledgements, probes and pieces."""
    net = Network("none", netem="delay 20ms mtu 700").connect()
    net.run(3)
    net.stream(3, size=900)
    net.check(900)

    def bodies(packets):
        return [
            f"{each[0]:x} {each[13:-4][:24].hex()}" for _, each, *_ in packets if each[0] > 0x17
        ]

    ours = {"client": bodies(net.log)[-6:], "server": bodies(net.replies)[-2:]}
    assert ours == golden("acks-and-pieces-v1", ours)
