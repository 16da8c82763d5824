"""Paths on which large packets vanish, in virtual time."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from midaslink.transport.session.paths import size
from midaslink.transport.session.wire.packets import MEDIA, BadPacketError
from midaslink.transport.session.wire.pieces import MAX_UNFINISHED, Pieces, cut

from support.virtual import Network

CODES = [None, "elastic:burst=30ms", "none"]
WIDE, NARROW = "delay 30ms", "delay 30ms mtu 1280"


def largest_sent(net, last=100):
    return max(len(packet) for _, packet in net.log[-last:]) + 28


def passes(net, count=100):
    """Whether all of so many full messages arrive."""
    first = net.client.stats.sent
    net.stream(count, 0.01, 1290)
    net.run(0.3)
    return set(range(first, first + count)) <= set(net.server.sequences)


@pytest.mark.parametrize("from_the_start", [True, False])
@pytest.mark.parametrize("code", CODES)
@pytest.mark.parametrize("carrier", ["udp", "quic"])
def test_the_size_is_found_within_three_seconds_and_told(carrier, code, from_the_start, caplog):
    path = NARROW if from_the_start else WIDE
    net = Network(code, carrier=carrier, netem=path, reverse=path, deadline=0.1)
    began = net.now
    net.connect()
    if not from_the_start:
        assert passes(net)
        net.impair(NARROW)
        began = net.now
    net.stream(int((began + 3 - net.now) / 0.01), 0.01, 1290)
    assert "datagrams of up to 12" in caplog.text
    vanished = net.forward.tally.oversized
    assert passes(net)
    assert net.forward.tally.oversized == vanished
    net.check(1290)


@settings(max_examples=15)
@given(st.integers(600, 1390))
def test_any_size_is_found_to_within_a_few_bytes(mtu):
    net = Network(None, netem=f"delay 10ms mtu {mtu}").connect()
    net.run(3)
    assert mtu - size.PRECISION <= net.client.stream.sender.paths[0].size.room + 45 <= mtu


def test_the_size_grows_again_with_the_path():
    net = Network(None, netem=NARROW).connect()
    net.run(3)
    assert passes(net)
    assert largest_sent(net) < 1280
    net.impair(WIDE)
    net.run(size.RAISE_AFTER + 1)
    assert passes(net)
    assert largest_sent(net) > 1290


@pytest.mark.parametrize("trouble", ["loss 20%", "outage 300ms 2s every 1s 2s", "rate 500kbit"])
def test_other_trouble_is_not_taken_for_a_small_path(trouble, caplog):
    net = Network(None).connect()
    net.impair(f"delay 20ms {trouble}")
    for _ in range(2000):
        net.stream(1, 0.01, 1290)
        assert net.client.stream.sender.paths[0].size.room > 1340
    assert not caplog.text


@given(st.binary(min_size=20, max_size=300), st.integers(10, 19), st.randoms())
def test_pieces_come_together_in_any_order(body, room, rng):
    numbered = list(enumerate(cut(MEDIA, body, room), 7))
    assert max(len(piece) for _, piece in numbered) <= room
    rng.shuffle(numbered)
    pieces = Pieces(300)
    results = [pieces.add(*each) for each in numbered]
    assert results == [None] * (len(numbered) - 1) + [(MEDIA, body)]


def test_pieces_are_bounded_and_checked():
    pieces, (first, second) = Pieces(100), cut(MEDIA, bytes(100), 60)
    for number in range(0, 2 * MAX_UNFINISHED + 2, 2):
        pieces.add(number, first)
    assert pieces.add(3, second)
    assert pieces.add(1, second) is None
    for bad in (b"", first[:3], b"\x11" + first[1:], b"\x10\2\2x", b"\x10\0\2" + bytes(101)):
        with pytest.raises(BadPacketError):
            pieces.add(1000, bad)
