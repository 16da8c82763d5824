"""Sessions in which each end takes the other for one of the first release, in virtual time."""

import pytest

from midaslink.transport.connection.first_release import FEEDBACK, REQUEST
from midaslink.transport.connection.wire.packets import ACK, PIECE, RESENT, Flags
from midaslink.transport.session import stream

from support.pair import Pair

PACE = 1316 * 8 / 4e6


@pytest.fixture(autouse=True)
def _without_acks(monkeypatch):
    monkeypatch.setattr(stream, "ABILITIES", Flags(0))


def session(delay, **terms):
    path = f"delay {delay}"
    return Pair(None, netem=path, reverse=path, lag=0.0005, **terms).connect()


def kinds(packets):
    return [packet[0] for _, packet, *_ in packets]


def test_requests_are_made_and_each_is_answered_once():
    net = session("5ms")
    net.play(200, PACE)
    net.impair("delay 5ms loss 5%")
    net.play(2000, PACE)
    stats = net.check()
    assert stats.missed == 0
    assert 50 < kinds(net.log).count(RESENT) <= stats.packets_lost
    assert {FEEDBACK, REQUEST} <= set(kinds(net.replies))
    assert not {ACK, PIECE} & set(kinds(net.log + net.replies))


def test_its_summaries_steer_the_protection():
    net = session("50ms")
    net.play(2000, PACE)
    assert net.client.stats.burst == 0
    net.impair("delay 50ms outage 40ms every 500ms")
    net.play(1000, PACE)
    before = net.server.stats.missed
    net.play(4000, PACE)
    assert net.check().missed == before
    assert 0.04 <= net.client.stats.burst < 0.06


def test_its_queue_stops_repairs_and_gives_a_usable_rate():
    net = session("50ms")
    net.impair("delay 50ms rate 3mbit limit 60")
    net.play(1000, PACE, size=1316)
    assert net.client.stats.burst == 0
    assert net.client.stats.usable_rate == pytest.approx(2.5e6, rel=0.1)


def test_its_default_cap_holds_since_it_may_be_the_users():
    net = session("50ms")
    net.impair("delay 50ms loss 35%")
    net.play(4000, PACE, size=1316)
    assert 0.7 < net.client.stats.overhead <= 1
