"""Sessions in which each end takes the other for one of the first release, in virtual time."""

import pytest

from support.pair import Pair
from support.pair.wire import ACK, FEEDBACK, FRAGMENT, REQUEST, RESENT

PACE = 1316 * 8 / 4e6


@pytest.fixture(autouse=True)
def _without_acks(patch):
    patch.first_release()


def session(delay, **parameters):
    path = f"delay {delay}"
    return Pair(None, netem=path, reverse=path, lag=0.0005, **parameters).connect()


def kinds(packets):
    return [packet[0] for _, packet, *_ in packets]


def test_requests_are_made_and_each_is_answered_once():
    pair = session("5ms")
    pair.play(200, PACE)
    pair.impair("delay 5ms loss 5%")
    pair.play(2000, PACE)
    stats = pair.check()
    assert stats.missed == 0
    assert 50 < kinds(pair.log).count(RESENT) <= stats.packets_lost
    assert {FEEDBACK, REQUEST} <= set(kinds(pair.replies))
    assert not {ACK, FRAGMENT} & set(kinds(pair.log + pair.replies))


def test_its_summaries_steer_the_protection():
    pair = session("50ms")
    pair.play(2000, PACE)
    assert pair.client.stats.burst == 0
    pair.impair("delay 50ms outage 40ms every 500ms")
    pair.play(1000, PACE)
    before = pair.server.stats.missed
    pair.play(4000, PACE)
    assert pair.check().missed == before
    assert 0.04 <= pair.client.stats.burst < 0.06


def test_its_queue_stops_repairs_and_gives_a_usable_rate():
    pair = session("50ms")
    pair.impair("delay 50ms rate 3mbit limit 60")
    pair.play(1000, PACE, size=1316)
    assert pair.client.stats.burst == 0
    assert pair.client.stats.usable_rate == pytest.approx(2.5e6, rel=0.1)


def test_its_default_cap_holds_since_it_may_be_the_users():
    pair = session("50ms")
    pair.impair("delay 50ms loss 35%")
    pair.play(4000, PACE, size=1316)
    assert 0.7 < pair.client.stats.overhead <= 1
