"""The three delivery modes."""

import pytest

from support.pair import Pair
from support.samples import message


def with_a_burst(mode, lost=range(10, 19), **parameters):
    pair = Pair(delivery=mode, lag=0.001, **parameters).connect()
    pair.lose_media(lost)
    pair.play(60)
    pair.check()
    return pair


def test_ordered_waits_for_a_repair():
    pair = with_a_burst("ordered")
    assert pair.server.sequences == list(range(60))
    assert pair.server.messages[19].delay == pytest.approx(0.09)
    assert not pair.server.messages[19].recovered


def test_ordered_waiting_never_makes_a_message_late():
    stats = with_a_burst("ordered", range(10, 40)).server.stats
    assert (stats.direct, stats.missed) == (30, 30)


def test_ordered_does_not_wait_for_a_gap_that_has_expired():
    pair = Pair("none", deadline=0.2).connect()
    pair.lose_media({1})
    pair.play(3, 0.25)
    assert [(m.sequence, round(m.delay, 3)) for m in pair.server.messages] == [(0, 0), (2, 0)]


def test_immediate_never_waits():
    pair = with_a_burst("immediate")
    assert pair.server.sequences.index(19) < pair.server.sequences.index(10)
    assert all(each.delay < 1e-4 for each in pair.server.messages if not each.recovered)


def test_playout_keeps_a_constant_delay():
    pair = with_a_burst("playout")
    delays = [each.delay for each in pair.server.messages]
    assert len(delays) == 60
    assert pair.parameters.deadline - 0.006 < min(delays) <= max(delays) <= pair.parameters.deadline


def test_a_loss_at_the_tail_is_counted_while_the_session_is_idle():
    pair = Pair("none").connect()
    pair.lose_media({3, 4})
    pair.play(5)
    pair.run(1.2)
    assert pair.server.stats.lost == 2


def test_a_stalled_reader_loses_the_oldest_messages_and_they_are_counted_apart(patch):
    patch.limits(unread_messages=10)
    pair = Pair().connect()
    pair.server.reading = False
    pair.play(50)
    pair.close()
    pair.server.reading = True
    pair.server.read()
    assert pair.server.sequences == list(range(40, 50))
    assert (pair.server.stats.lost, pair.server.stats.dropped) == (0, {"inbox": 40})


def test_messages_behind_a_gap_are_bounded(patch):
    patch.limits(reordered_messages=10)
    pair = Pair("none", deadline=30).connect()
    pair.lose_media({0})
    pair.play(14)
    assert pair.server.sequences[:11] == list(range(1, 12))


def test_both_ends_send():
    pair = Pair().connect()
    pair.impair(None, "delay 20ms loss 5%")
    for sequence in range(200):
        pair.server.send(message(sequence, 100))
        pair.play(1)
    assert pair.check().direct == 200
    assert [each.data for each in pair.client.messages] == [message(n, 100) for n in range(200)]
    assert pair.client.stats.recovered == pytest.approx(10, abs=8)
