"""Packets that are cut into pieces for a small path."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from midaslink.transport.connection.wire.packets import (
    MAX_UNFINISHED,
    MEDIA,
    BadPacketError,
    Reassembly,
    cut,
)


@given(st.binary(min_size=20, max_size=300), st.integers(10, 19), st.randoms())
def test_pieces_come_together_in_any_order(body, room, rng):
    numbered = list(enumerate(cut(MEDIA, body, room), 7))
    assert max(len(piece) for _, piece in numbered) <= room
    rng.shuffle(numbered)
    pieces = Reassembly(300)
    results = [pieces.add(*each) for each in numbered]
    assert results == [None] * (len(numbered) - 1) + [(MEDIA, body)]


def test_pieces_are_bounded_and_checked():
    pieces, (first, second) = Reassembly(100), cut(MEDIA, bytes(100), 60)
    for number in range(0, 2 * MAX_UNFINISHED + 2, 2):
        pieces.add(number, first)
    assert pieces.add(3, second)
    assert pieces.add(1, second) is None
    for bad in (b"", first[:3], b"\x11" + first[1:], b"\x10\2\2x", b"\x10\0\2" + bytes(101)):
        with pytest.raises(BadPacketError):
            pieces.add(1000, bad)
