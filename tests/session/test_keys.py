"""What a shared key proves and hides."""

import pytest

from midaslink.transport import ConnectError

from support.pair import CLIENT, Pair
from support.samples import KEY

OTHER = bytes(32)


def keyed(carrier, client=KEY, server=KEY):
    ends = {"client_options": {"key": client}, "server_options": {"key": server}}
    return Pair(carrier=carrier, **ends)


@pytest.mark.parametrize("carrier", ["udp", "quic"])
@pytest.mark.parametrize(
    ("client", "server", "cause"),
    [(OTHER, KEY, "the key is wrong"), (None, KEY, "it needs a key"), (KEY, None, "it has no key")],
)
def test_a_key_that_does_not_match_is_named(carrier, client, server, cause):
    pair = keyed(carrier, client, server)
    with pytest.raises(ConnectError, match=cause):
        pair.connect()
    assert not pair.server.connected


@pytest.mark.parametrize("carrier", ["udp", "quic"])
def test_a_server_that_cannot_prove_the_key_is_not_believed(carrier, patch):
    pair = keyed(carrier, server=OTHER)
    patch.server_checks_no_key(pair.parameters)
    with pytest.raises(ConnectError, match="without proof of the key"):
        pair.connect()


def test_a_proof_from_one_quic_connection_is_worthless_on_another(patch):
    offers = []
    patch.offers(lambda offer: offers.append(offer) or offers[0])
    keyed("quic").connect()
    with pytest.raises(ConnectError, match="the key is wrong"):
        keyed("quic").connect()


def test_a_key_hides_the_payload():
    for key, visible in ((None, True), (KEY, False)):
        pair = keyed("udp", key, key).connect()
        pair.client.send(b"a secret " * 20)
        assert any(b"a secret" in packet for _, packet in pair.log) == visible


@pytest.mark.slow
def test_a_replay_is_rejected_inside_and_beyond_the_window():
    pair = keyed("udp").connect()
    pair.play(1, 0.1)
    packet = next(packet for _, packet in pair.log if len(packet) > 600)
    pair.to_server([packet], CLIENT)
    pair.play(8300, 0.0001, size=0)
    pair.run(0.1)
    pair.to_server([packet], CLIENT)
    assert pair.server.stats.rejected == {"duplicate": 2}
