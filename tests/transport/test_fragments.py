"""Packets that are cut into fragments for a small path."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from midaslink.transport.connection.wire.packets import (
    MAX_UNFINISHED,
    MEDIA,
    BadPacketError,
    Reassembly,
    split,
)


@given(st.binary(min_size=20, max_size=300), st.integers(10, 19), st.randoms())
def test_fragments_come_together_in_any_order(body, room, rng):
    numbered = list(enumerate(split(MEDIA, body, room), 7))
    assert max(len(fragment) for _, fragment in numbered) <= room
    rng.shuffle(numbered)
    fragments = Reassembly(300)
    results = [fragments.add(*each) for each in numbered]
    assert results == [None] * (len(numbered) - 1) + [(MEDIA, body)]


def test_fragments_are_bounded_and_checked():
    fragments, (first, second) = Reassembly(100), split(MEDIA, bytes(100), 60)
    for number in range(0, 2 * MAX_UNFINISHED + 2, 2):
        fragments.add(number, first)
    assert fragments.add(3, second)
    assert fragments.add(1, second) is None
    for bad in (b"", first[:3], b"\x11" + first[1:], b"\x10\2\2x", b"\x10\0\2" + bytes(101)):
        with pytest.raises(BadPacketError):
            fragments.add(1000, bad)
