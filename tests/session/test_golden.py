"""Pins wire format 1: a recorded client must still be understood, byte for byte."""

from itertools import count

import pytest

from midaslink.transport.carriers.udp import accepted, client, cookie
from midaslink.transport.session import stream
from midaslink.transport.session.terms.options import Options
from midaslink.transport.session.wire.packets import Flags

from support.golden import golden
from support.virtual import KEY, Network


@pytest.mark.parametrize("key", [None, KEY], ids=["plain", "keyed"])
@pytest.mark.parametrize("code", ["midas:N=2,B=3,T=4", "elastic:deadline=100ms,burst=70ms"])
def test_a_whole_udp_session(code, key, monkeypatch):
    monkeypatch.setattr(stream, "ABILITIES", Flags(0))  # each end takes the other for that release
    numbers = count(1)
    for module in (accepted, client, cookie):
        monkeypatch.setattr(module, "token_bytes", lambda size: bytes([next(numbers)]) * size)
    monkeypatch.setattr(client, "randbits", lambda bits: 0x11223344)
    options = Options(key=key)
    net = Network(code, client_options=options, server_options=options).connect()
    net.lose_media({1})
    for data in (b"one", b"two", b"three"):
        net.client.send(data)
        net.run(0.01)
    assert net.check(size=None).recovered == 1
    ours = {
        "client": [packet.hex() for _, packet in net.log],
        "server": [packet.hex() for _, packet, _ in net.replies],
    }
    assert ours == golden(f"udp-v1-{code.partition(':')[0]}-{'keyed' if key else 'plain'}", ours)
