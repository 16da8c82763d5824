"""Paths on which large packets vanish, in virtual time."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support.pair import Pair

CODES = [None, "elastic:burst=30ms", "none"]
WIDE, NARROW = "delay 30ms", "delay 30ms mtu 1280"
PRECISION, RAISE_AFTER = 8, 30
"""Bytes to which the size is found, and seconds until a larger one is tried."""


def largest_sent(pair, last=100):
    return max(len(packet) for _, packet in pair.log[-last:]) + 28


def passes(pair, count=100):
    """Whether all of so many full messages arrive."""
    first = pair.client.stats.sent
    pair.play(count, 0.01, 1290)
    pair.run(0.3)
    return set(range(first, first + count)) <= set(pair.server.sequences)


@pytest.mark.slow
@pytest.mark.parametrize("from_the_start", [True, False])
@pytest.mark.parametrize("code", CODES)
@pytest.mark.parametrize("carrier", ["udp", "quic"])
def test_the_size_is_found_within_three_seconds_and_told(carrier, code, from_the_start, caplog):
    path = NARROW if from_the_start else WIDE
    pair = Pair(code, carrier=carrier, netem=path, reverse=path, deadline=0.1)
    began = pair.now
    pair.connect()
    if not from_the_start:
        assert passes(pair)
        pair.impair(NARROW)
        began = pair.now
    pair.play(int((began + 3 - pair.now) / 0.01), 0.01, 1290)
    assert "datagrams of up to 12" in caplog.text
    vanished = pair.tally().oversized
    assert passes(pair)
    assert pair.tally().oversized == vanished
    pair.check(1290)


@settings(max_examples=15)
@given(st.integers(600, 1390))
def test_any_size_is_found_to_within_a_few_bytes(mtu):
    pair = Pair(None, netem=f"delay 10ms mtu {mtu}").connect()
    pair.run(3)
    assert mtu - PRECISION <= pair.client.inside.path_mtu <= mtu


def test_the_size_grows_again_with_the_path():
    pair = Pair(None, netem=NARROW).connect()
    pair.run(3)
    assert passes(pair)
    assert largest_sent(pair) < 1280
    pair.impair(WIDE)
    pair.run(RAISE_AFTER + 1)
    assert passes(pair)
    assert largest_sent(pair) > 1290


@pytest.mark.slow
@pytest.mark.parametrize("trouble", ["loss 20%", "outage 300ms 2s every 1s 2s", "rate 500kbit"])
def test_other_trouble_is_not_taken_for_a_small_path(trouble, caplog):
    pair = Pair(None).connect()
    pair.impair(f"delay 20ms {trouble}")
    for _ in range(2000):
        pair.play(1, 0.01, 1290)
        assert pair.client.inside.path_mtu > 1385
    assert not caplog.text
