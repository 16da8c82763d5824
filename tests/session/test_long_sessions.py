"""Deep reordering, long outages and worn keys, on both carriers and in both directions."""

import pytest

from support.pair import CLIENT, Pair
from support.pair.insides import QUIC_KEY_RESERVE
from support.samples import KEY, message

PLAIN = "elastic:deadline=800ms,burst=0ms"


def network(carrier="quic", code=PLAIN):
    return Pair(code, carrier=carrier, key=KEY).connect()


def both_send(pair, count, interval=0.005):
    for _ in range(count):
        for end in (pair.client, pair.server):
            end.send(message(end.sent, 50))
        pair.run(interval)


def past_the_first_lap(pair):
    """Below 65,536 a short number cannot be misread."""
    for _ in range(5):
        for end in (pair.client, pair.server):
            end.inside.skip_packets(14_000)
        both_send(pair, 2, 0.05)


@pytest.fixture
def updates(patch):
    """Counts them for each end, and has one fall due every 100 packets."""
    patch.limits(quic_packets_a_key=100)
    return patch.count_key_updates()


@pytest.mark.parametrize("carrier", ["udp", "quic"])
def test_reordering_alone_loses_nothing(carrier):
    line = "delay 700ms reorder 2% seed 5"
    pair = network(carrier)
    pair.impair(line, line)
    both_send(pair, 600)
    pair.close()
    for end in (pair.client, pair.server):
        assert (len(end.messages), end.stats.rejected) == (600, {})


@pytest.mark.parametrize("carrier", ["udp", "quic"])
@pytest.mark.parametrize(("behind", "delivered"), [(32_700, [0, 1]), (32_900, [1])])
def test_how_far_a_packet_may_trail(carrier, behind, delivered):
    pair = network(carrier)
    pair.log.clear()
    pair.drop = lambda _: True
    pair.play(1)
    overtaken, pair.drop = [packet for _, packet in pair.log], lambda _: False
    pair.client.inside.skip_packets(behind)
    pair.play(1, 0.05)
    pair.to_server(overtaken, CLIENT)
    pair.run(1)
    assert pair.server.sequences == delivered


@pytest.mark.parametrize("carrier", ["udp", "quic"])
@pytest.mark.parametrize("packets", [33_000, 70_000, 50_000_000])
def test_a_session_goes_on_after_an_outage_of_any_length(carrier, packets):
    pair = network(carrier)
    past_the_first_lap(pair)
    for end in (pair.client, pair.server):
        end.inside.skip_packets(packets)
    largest = bytes(pair.client.inside.unfragmented_size)
    for end in (pair.client, pair.server):
        end.send(largest)
    both_send(pair, 30)
    pair.close()
    for end in (pair.client, pair.server):
        assert (len(end.messages), end.stats.rejected) == (41, {})
    assert max(len(each[1]) for each in pair.log + pair.replies) + 48 <= pair.parameters.mtu


@pytest.mark.parametrize("old", ["client", "server"])
@pytest.mark.parametrize("packets", [33_000, 500_000])
def test_so_does_one_with_the_first_release(old, packets):
    pair = network()
    getattr(pair, old).inside.quic.act_as_the_first_release()
    past_the_first_lap(pair)
    for end in (pair.client, pair.server):
        end.inside.skip_packets(packets)
    both_send(pair, 50)
    pair.close()
    for end in (pair.client, pair.server):
        assert end.sequences[-30:] == list(range(30, 60))


@pytest.mark.parametrize("senders", [["client"], ["server"], ["client", "server"]])
def test_keys_are_updated_and_packets_that_an_update_overtook_are_read(updates, senders):
    pair, line = network(), "delay 100ms reorder 20% seed 3"
    pair.impair(line, line)
    first = pair.client.inside.quic.sending_secret
    for sequence in range(600):
        for name in senders:
            getattr(pair, name).send(message(sequence, 50))
        pair.run(0.005)
    assert pair.client.inside.quic.sending_secret != first
    pair.close()
    assert len(updates) == 2
    assert min(updates.values()) >= 5
    assert len(pair.client.messages) + len(pair.server.messages) == 600 * len(senders)
    assert pair.client.stats.rejected == pair.server.stats.rejected == {}


@pytest.mark.parametrize("old", ["client", "server"])
def test_the_first_release_follows_an_update(updates, old):
    pair = network()
    getattr(pair, old).inside.quic.act_as_the_first_release()
    both_send(pair, 400)
    pair.close()
    assert sum(updates.values()) >= 3
    assert len(pair.client.messages) == len(pair.server.messages) == 400


def test_no_update_follows_one_that_the_peer_has_not_confirmed(updates):
    pair = network()
    pair.down = True
    pair.play(400, 0.001)
    assert sum(updates.values()) == 1
    pair.down = False
    pair.play(100)
    assert pair.check().direct == 100


def test_a_key_that_cannot_be_updated_is_not_used_past_its_limit():
    pair = network()
    pair.down = True
    pair.play(1)
    for _ in range(2):
        pair.client.inside.skip_packets(QUIC_KEY_RESERVE)
        pair.play(5)
    pair.run(2)
    assert "its keys have reached their limit" in str(pair.client.outcome)


def test_too_many_forgeries_end_the_connection(patch):
    patch.limits(quic_forgeries=100)
    pair = network()
    pair.to_server([pair.log[-1][1][:-4] + b"fake"] * 50, CLIENT)
    pair.run(2)
    for end in (pair.client, pair.server):
        assert "its keys have reached their limit" in str(end.outcome)


def test_what_aioquic_rejects_is_counted():
    pair = network()
    both_send(pair, 5)
    pair.run(0.1)
    assert pair.client.stats.rejected == pair.server.stats.rejected == {}
    for end, deliver, packet in (
        (pair.server, pair.to_server, pair.log[-5][1]),
        (pair.client, pair.to_client, pair.replies[-5][1]),
    ):
        deliver([packet] * 2 + [packet[:-4] + b"fake"] * 3, CLIENT)
        assert end.stats.rejected == {"duplicate": 2, "corrupt": 3}
        assert end.metric("midaslink_rejected_packets_total", "corrupt") == 3
    pair.to_client([b"\x40" + bytes(40), b"\xc0\0"], CLIENT)
    assert pair.client.stats.rejected.keys() - {"duplicate", "corrupt"} == {
        "unknown_session",
        "malformed",
    }


def test_records_of_packets_that_are_never_acknowledged_are_bounded(patch):
    patch.limits(quic_unacknowledged=100)
    pair = network()
    pair.down = True
    pair.play(500, 0.001, size=10)
    assert 50 <= pair.client.inside.quic.unacknowledged <= 130


def test_a_client_cannot_have_the_server_buffer_tls_or_open_streams():
    pair = network()
    client, server = pair.client.inside.quic, pair.server.inside.quic
    assert client.streams_allowed == 0
    client.send_tls_after_a_gap(399_990)
    pair.play(5)
    assert server.memory_held < 250_000
    pair.run(2)
    assert "too much of TLS is out of order" in str(pair.server.outcome)
