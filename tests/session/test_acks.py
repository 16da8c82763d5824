"""What a receiver tells of the packets on a path, and how often."""

from collections import Counter
from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from support.golden import golden
from support.pair import Pair, wire
from support.pair.wire import ACK, FRAGMENT, LOST, MEDIA, UNTIMED


def acknowledgements(pair):
    """(time, packet)"""
    return [(at, packet) for at, packet, _ in pair.replies if packet[0] == ACK]


def first_told(acks, numbers):
    """When each of these packets arrived, by the first acknowledgement that tells of it."""
    known = {}
    for at, packet in acks:
        known = wire.acknowledged(packet, at) | known
    return [known.get(number) for number in numbers]


def media_numbers(pair):
    return [wire.number_of(packet) for _, packet in pair.log if packet[0] == MEDIA]


def settled(code="none"):
    pair = Pair(code, deadline=0.1).connect()
    pair.run(4)
    pair.log.clear()
    pair.replies.clear()
    return pair


@given(st.integers(0, 10**6), st.floats(0, 0.3), st.sampled_from([0, 0.02]))
def test_every_packet_is_told_of_although_every_other_acknowledgement_is_lost(seed, loss, jitter):
    pair, rng, truth = settled(), Random(seed), []
    pair.server.inside.expect_reordering(1.2 * jitter)

    def jostle(packet):
        if packet[0] == MEDIA:
            wait, passes = jitter * rng.random(), rng.random() >= loss
            truth.append(pair.now + 0.02 + wait if passes and pair.inject(packet, wait) else LOST)
        return packet[0] == MEDIA

    pair.drop = jostle
    pair.play(200, 0.003, size=1200)
    pair.run(0.4)
    pair.drop, numbers = lambda packet: False, media_numbers(pair)
    pair.play(1, 0.2, size=1200)
    acks = acknowledgements(pair)
    assert first_told([*acks[::2], acks[-1]], numbers) == pytest.approx(truth, abs=1e-4, rel=0)


def test_a_loss_is_still_told_after_an_outage_of_the_way_back():
    pair = settled()
    back_at = pair.now + 0.02 + 0.3
    pair.lose_media({20})
    pair.play(200, 0.003, size=1200)
    acks = [each for each in acknowledgements(pair) if each[0] > back_at]
    assert first_told(acks, media_numbers(pair)[19:22]) == [UNTIMED, LOST, UNTIMED]


def test_a_calm_path_is_acknowledged_half_as_often_as_one_that_has_just_lost_a_packet():
    pair = settled(None)
    start = pair.now
    pair.play(1000, 0.002, size=1200)
    pair.lose_media({0})
    pair.play(3000, 0.002, size=1200)
    each_second = Counter(int(at - start) for at, _ in acknowledgements(pair))
    assert [round(each_second[second], -1) for second in (1, 3, 6)] == [20, 40, 20]


def test_the_packets_that_are_negotiated_are_pinned():
    """A session on a small path, so that it has acknowledgements, probes and pieces."""
    pair = Pair("none", netem="delay 20ms mtu 700").connect()
    pair.run(3)
    pair.play(3, size=900)
    pair.check(900)

    def bodies(packets):
        return [
            f"{each[0]:x} {wire.body_of(each)[:24].hex()}"
            for _, each, *_ in packets
            if each[0] in (ACK, FRAGMENT)
        ]

    ours = {"client": bodies(pair.log)[-6:], "server": bodies(pair.replies)[-2:]}
    assert ours == golden("acks-and-pieces-v1", ours)
