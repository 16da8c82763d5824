"""Pins wire format 1: a recorded client must still be understood, byte for byte."""

import pytest

from support.golden import golden
from support.pair import Pair
from support.samples import KEY


@pytest.mark.parametrize("key", [None, KEY], ids=["plain", "keyed"])
@pytest.mark.parametrize("code", ["midas:N=2,B=3,T=4", "elastic:deadline=100ms,burst=70ms"])
def test_a_whole_udp_session(code, key, patch):
    patch.first_release()
    patch.counted_secrets()
    pair = Pair(code, key=key).connect()
    pair.lose_media({1})
    for data in (b"one", b"two", b"three"):
        pair.client.send(data)
        pair.run(0.01)
    assert pair.check(size=None).recovered == 1
    ours = {
        "client": [packet.hex() for _, packet in pair.log],
        "server": [packet.hex() for _, packet, _ in pair.replies],
    }
    assert ours == golden(f"udp-v1-{code.partition(':')[0]}-{'keyed' if key else 'plain'}", ours)
