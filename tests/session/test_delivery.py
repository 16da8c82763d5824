"""The three delivery modes."""

import pytest

from midaslink.transport.session.receiving import delivery, inbox

from support.virtual import Network, message


def with_a_burst(mode, lost=range(10, 19), **terms):
    net = Network(delivery=mode, lag=0.001, **terms).connect()
    net.lose_media(lost)
    net.stream(60)
    net.check()
    return net


def test_ordered_waits_for_a_repair():
    net = with_a_burst("ordered")
    assert net.server.sequences == list(range(60))
    assert net.server.messages[19].delay == pytest.approx(0.09)
    assert not net.server.messages[19].recovered


def test_ordered_waiting_never_makes_a_message_late():
    stats = with_a_burst("ordered", range(10, 40)).server.stats
    assert (stats.direct, stats.missed) == (30, 30)


def test_ordered_does_not_wait_for_a_gap_that_has_expired():
    net = Network("none", deadline=0.2).connect()
    net.lose_media({1})
    net.stream(3, 0.25)
    assert [(m.sequence, round(m.delay, 3)) for m in net.server.messages] == [(0, 0), (2, 0)]


def test_immediate_never_waits():
    net = with_a_burst("immediate")
    assert net.server.sequences.index(19) < net.server.sequences.index(10)
    assert all(each.delay < 1e-4 for each in net.server.messages if not each.recovered)


def test_playout_keeps_a_constant_delay():
    net = with_a_burst("playout")
    delays = [each.delay for each in net.server.messages]
    assert len(delays) == 60
    assert net.terms.deadline - 0.006 < min(delays) <= max(delays) <= net.terms.deadline


def test_a_loss_at_the_tail_is_counted_while_the_session_is_idle():
    net = Network("none").connect()
    net.lose_media({3, 4})
    net.stream(5)
    net.run(1.2)
    assert net.server.stats.lost == 2


def test_a_stalled_reader_loses_the_oldest_messages_and_they_are_counted_apart(monkeypatch):
    monkeypatch.setattr(inbox, "MAX_MESSAGES", 10)
    net = Network().connect()
    net.server.reading = False
    net.stream(50)
    net.close()
    net.server.reading = True
    net.server.read()
    assert net.server.sequences == list(range(40, 50))
    assert (net.server.stats.lost, net.server.stats.dropped) == (0, {"inbox": 40})


def test_messages_behind_a_gap_are_bounded(monkeypatch):
    monkeypatch.setattr(delivery, "MAX_HELD", 10)
    net = Network("none", deadline=30).connect()
    net.lose_media({0})
    net.stream(14)
    assert net.server.sequences[:11] == list(range(1, 12))


def test_both_ends_send():
    net = Network().connect()
    net.impair(None, "delay 20ms loss 5%")
    for sequence in range(200):
        net.server.send(message(sequence, 100))
        net.stream(1)
    assert net.check().direct == 200
    assert [each.data for each in net.client.messages] == [message(n, 100) for n in range(200)]
    assert net.client.stats.recovered == pytest.approx(10, abs=8)
