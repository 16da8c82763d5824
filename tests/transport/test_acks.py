"""The format of an acknowledgement, and the record of sent packets."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from midaslink.transport.connection.path.sent_packets import MAX_PACKETS, Sent, SentPackets
from midaslink.transport.connection.wire.acks import MAX_SPANS, pack_ack, unpack_ack
from midaslink.transport.connection.wire.packets import MEDIA, BadPacketError


@given(st.binary(max_size=40))
def test_any_bytes_are_read_or_refused(body):
    try:
        spans = unpack_ack(body, 5, 50, 0)
    except BadPacketError:
        return
    assert all(5 < end <= 50 for _, end, _ in spans)


def test_an_acknowledgement_is_bounded_and_cannot_tell_of_the_future():
    body = pack_ack(1000, [(1, 0.0)] * 1000, 0)
    assert len(unpack_ack(body, 0, 1000, 0)) == MAX_SPANS
    for bad, unsent in ((body, 999), (body + bytes(4), 1000)):
        with pytest.raises(BadPacketError):
            unpack_ack(bad, 0, unsent, 0)


def test_sent_packets_are_split_by_an_acknowledgement_and_are_bounded():
    book, bodies = SentPackets(10), [b"a", b"bb", b"ccc"]
    for _ in range(MAX_PACKETS // 3 + 2):
        book.enter(Sent(book.next_number, bodies, MEDIA, 36, 0, 0, 0, b""))
    assert book.first_unacked == 6
    assert [(each.first, each.size) for each in book.pop_below(10)] == [(6, 36), (9, 11)]
    assert (book.first_unacked, book.in_flight) == (10, 25 + 36 * (len(book.unacked) - 1))
