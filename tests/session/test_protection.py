"""The protection that a session chooses for itself."""

import pytest

from support.pair import Pair


def test_the_second_layer_alone_covers_the_last_message_before_a_pause():
    pair = Pair(None, netem="delay 60ms", reverse="delay 60ms").connect()
    pair.impair("delay 60ms loss 3%")
    pair.play(3000, 0.0025)
    pair.impair("delay 60ms")
    pair.run(1)
    assert pair.client.stats.burst == 0
    pair.lose_media({0})
    pair.play(1, 1)
    assert pair.server.messages[-1].sequence == 3000
    assert pair.server.messages[-1].delay < 0.1
    assert pair.media_times()[-1] < pair.now - 0.8


@pytest.mark.slow
@pytest.mark.parametrize(("cap", "least", "most"), [(None, 2.05, 9), (2, 1, 2), (1, 0.5, 1)])
def test_a_thin_stream_may_spend_more_by_default_but_not_beyond_a_cap(cap, least, most):
    path = "delay 60ms"
    pair = Pair(None, netem=path, reverse=path, max_overhead=cap).connect()
    pair.impair("delay 60ms loss 20% outage 70ms every 500ms")
    pair.play(2000, 0.01, size=100)
    assert least < pair.client.stats.overhead <= most
