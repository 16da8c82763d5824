"""Deep reordering, long outages and worn keys, on both carriers and in both directions."""

from collections import Counter

import pytest
from aioquic.quic.connection import QuicConnection
from aioquic.tls import Epoch
from hypothesis import given
from hypothesis import strategies as st

from midaslink.fec import ConfigError
from midaslink.transport.carriers.quic import internals, protection
from midaslink.transport.metrics.catalogue import counts
from midaslink.transport.session.receiving.seen import DEPTH, Seen
from midaslink.transport.session.terms.options import Options

from support.virtual import CLIENT, KEY, Network, message

PLAIN = "elastic:deadline=800ms,burst=0ms"


def network(carrier="quic", code=PLAIN, **terms):
    ends = {"client_options": Options(key=KEY), "server_options": Options(key=KEY)}
    return Network(code, carrier=carrier, **ends, **terms).connect()


def quic_of(net, end):
    if end is net.server:
        return end.connection.legs[0]._link.quic
    return net.bond._lines[0].leg._link.quic


def both_send(net, count, interval=0.005):
    for _ in range(count):
        for end in (net.client, net.server):
            end.send(message(end.stream.counters.sent, 50))
        net.run(interval)


def skip(net, end, packets):
    """As if it had sent so many into an outage."""
    end.stream.sender.paths[0].ledger.settle(1 << 60)
    end.stream.sender.paths[0].ledger.next_number += packets
    if net.url.carrier == "quic":
        quic_of(net, end)._packet_number += packets


def past_the_first_lap(net):
    """Below 65,536 a short number cannot be misread."""
    for _ in range(5):
        for end in (net.client, net.server):
            skip(net, end, 14_000)
        both_send(net, 2, 0.05)


def as_the_first_release(quic):
    """With aioquic's own keys and numbers, which is all that release has."""
    pair = protection.CryptoPair()
    pair.send, pair.recv = quic._protection.send, quic._protection.recv
    quic._cryptos[Epoch.ONE_RTT], quic.review_protection = pair, lambda: None
    quic.take = lambda *packet: QuicConnection.receive_datagram(quic, *packet)


@pytest.fixture
def updates(monkeypatch):
    """Counts them by each end's `Protection`, and has one fall due every 100 packets."""
    counted, update = Counter(), protection.Protection._update_sending_key

    def counting(self):
        counted[self] += 1
        update(self)

    monkeypatch.setattr(protection, "UPDATE_AFTER", 100)
    monkeypatch.setattr(protection.Protection, "_update_sending_key", counting)
    return counted


@pytest.mark.parametrize("carrier", ["udp", "quic"])
def test_reordering_alone_loses_nothing(carrier):
    line = "delay 700ms reorder 2% seed 5"
    net = network(carrier)
    net.impair(line, line)
    both_send(net, 600)
    net.close()
    for end in (net.client, net.server):
        assert (len(end.messages), end.stats.rejected) == (600, {})


@pytest.mark.parametrize("carrier", ["udp", "quic"])
@pytest.mark.parametrize(("behind", "delivered"), [(32_700, [0, 1]), (32_900, [1])])
def test_how_far_a_packet_may_trail(carrier, behind, delivered):
    net = network(carrier)
    net.log.clear()
    net.drop = lambda _: True
    net.stream(1)
    overtaken, net.drop = [packet for _, packet in net.log], lambda _: False
    skip(net, net.client, behind)
    net.stream(1, 0.05)
    net.to_server(overtaken, CLIENT)
    net.run(1)
    assert net.server.sequences == delivered


@given(st.lists(st.tuples(st.integers(-DEPTH - 5, 2 * DEPTH) | st.integers(-5, 5), st.booleans())))
def test_the_window_is_a_set_of_the_latest_numbers(steps):
    seen, model, newest = Seen(), set(), 0
    for step, is_run in steps:
        number = max(newest + step, 0)
        assert (number in seen) == (number in model or number <= newest - DEPTH)
        if number not in seen:
            count = 3 if is_run and number > newest else 1
            seen.add(number, count)
            model.update(range(number, number + count))
            newest = max(model)


@pytest.mark.parametrize("carrier", ["udp", "quic"])
@pytest.mark.parametrize("packets", [33_000, 70_000, 50_000_000])
def test_a_session_goes_on_after_an_outage_of_any_length(carrier, packets):
    net = network(carrier)
    past_the_first_lap(net)
    for end in (net.client, net.server):
        skip(net, end, packets)
    largest = bytes(net.client.stream.sender.uncut_size)
    for end in (net.client, net.server):
        end.send(largest)
    both_send(net, 30)
    net.close()
    for end in (net.client, net.server):
        assert (len(end.messages), end.stats.rejected) == (41, {})
    assert max(len(each[1]) for each in net.log + net.replies) + 48 <= net.terms.mtu


@pytest.mark.parametrize("old", ["client", "server"])
@pytest.mark.parametrize("packets", [33_000, 500_000])
def test_so_does_one_with_the_first_release(old, packets):
    net = network()
    as_the_first_release(quic_of(net, getattr(net, old)))
    past_the_first_lap(net)
    for end in (net.client, net.server):
        skip(net, end, packets)
    both_send(net, 50)
    net.close()
    for end in (net.client, net.server):
        assert end.sequences[-30:] == list(range(30, 60))


@pytest.mark.parametrize("senders", [["client"], ["server"], ["client", "server"]])
def test_keys_are_updated_and_packets_that_an_update_overtook_are_read(updates, senders):
    net, line = network(), "delay 100ms reorder 20% seed 3"
    net.impair(line, line)
    first = quic_of(net, net.client)._protection.send.secret
    for sequence in range(600):
        for name in senders:
            getattr(net, name).send(message(sequence, 50))
        net.run(0.005)
    assert quic_of(net, net.client)._protection.send.secret != first
    net.close()
    assert len(updates) == 2
    assert min(updates.values()) >= 5
    assert len(net.client.messages) + len(net.server.messages) == 600 * len(senders)
    assert net.client.stats.rejected == net.server.stats.rejected == {}


@pytest.mark.parametrize("old", ["client", "server"])
def test_the_first_release_follows_an_update(updates, old):
    net = network()
    as_the_first_release(quic_of(net, getattr(net, old)))
    both_send(net, 400)
    net.close()
    assert sum(updates.values()) >= 3
    assert len(net.client.messages) == len(net.server.messages) == 400


def test_no_update_follows_one_that_the_peer_has_not_confirmed(updates):
    net = network()
    net.down = True
    net.stream(400, 0.001)
    assert sum(updates.values()) == 1
    net.down = False
    net.stream(100)
    assert net.check().direct == 100


def test_a_key_that_cannot_be_updated_is_not_used_past_its_limit():
    net = network()
    net.down = True
    net.stream(1)
    for _ in range(2):
        skip(net, net.client, protection.CONFIDENTIALITY_LIMIT - protection.UPDATE_AFTER)
        net.stream(5)
    net.run(2)
    assert "its keys have reached their limit" in str(net.client.stream.outcome)


def test_too_many_forgeries_end_the_connection(monkeypatch):
    monkeypatch.setattr(protection, "INTEGRITY_LIMIT", 100)
    net = network()
    net.to_server([net.log[-1][1][:-4] + b"fake"] * 50, CLIENT)
    net.run(2)
    for end in (net.client, net.server):
        assert "its keys have reached their limit" in str(end.stream.outcome)


def test_what_aioquic_rejects_is_counted():
    net = network()
    both_send(net, 5)
    net.run(0.1)
    assert net.client.stats.rejected == net.server.stats.rejected == {}
    for end, deliver, packet in (
        (net.server, net.to_server, net.log[-5][1]),
        (net.client, net.to_client, net.replies[-5][1]),
    ):
        deliver([packet] * 2 + [packet[:-4] + b"fake"] * 3, CLIENT)
        assert end.stats.rejected == {"duplicate": 2, "corrupt": 3}
        assert ("rejected_packets", ("corrupt",), 3) in counts(end.stream, "elastic")
    net.to_client([b"\x40" + bytes(40), b"\xc0\0"], CLIENT)
    assert net.client.stats.rejected.keys() - {"duplicate", "corrupt"} == {
        "unknown_session",
        "malformed",
    }


def test_records_of_packets_that_are_never_acknowledged_are_bounded(monkeypatch):
    monkeypatch.setattr(internals, "MAX_UNACKNOWLEDGED", 100)
    net = network()
    net.down = True
    net.stream(500, 0.001, size=10)
    assert 50 <= len(quic_of(net, net.client)._space.sent_packets) <= 130


def test_a_client_cannot_have_the_server_buffer_tls_or_open_streams():
    net = network()
    client, server = quic_of(net, net.client), quic_of(net, net.server)
    assert client._remote_max_streams_bidi == client._remote_max_streams_uni == 0
    tls = client._crypto_streams[Epoch.ONE_RTT].sender
    tls.write(bytes(400_000))
    tls._pending.subtract(0, 399_990)
    net.stream(5)
    assert server.size < 250_000
    net.run(2)
    assert "too much of TLS is out of order" in str(net.server.stream.outcome)


def test_a_change_in_aioquic_is_named(monkeypatch):
    monkeypatch.delattr("aioquic.quic.recovery.QuicPacketRecovery._on_packets_lost")
    with pytest.raises(ConfigError, match=r"aioquic .* has changed .*_on_packets_lost.* use udp"):
        internals.check()


def test_so_is_one_that_would_leave_our_keys_unused(monkeypatch):
    monkeypatch.delattr(internals.Connection, "_initialize")  # as if it were called no more
    with pytest.raises(ConfigError, match=r"has changed .*_initialize"):
        internals.check()
