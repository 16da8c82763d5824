"""Opening and closing a session, in virtual time."""

import pytest

from midaslink.transport import ConnectError, SessionClosedError, SessionLostError
from midaslink.transport.carriers.udp import wire
from midaslink.transport.session.stats.counters import Totals
from midaslink.transport.session.strand import Strand
from midaslink.transport.session.terms.options import Options
from midaslink.transport.session.wire.packets import REPORT, BadPacketError, Flags
from midaslink.transport.session.wire.report import Report

from support.virtual import CLIENT, RESHAPED, Network


@pytest.mark.parametrize("seed", range(10))
def test_the_handshake_survives_heavy_loss_and_carries_the_terms(seed):
    lossy = f"delay 50ms 20ms loss 40% seed {seed}"
    net = Network(RESHAPED, netem=lossy, reverse=lossy + "0", interval=0.033, delivery="playout")
    assert net.connect().server.stream.terms == net.terms


@pytest.mark.parametrize("seed", range(10))
def test_the_close_survives_heavy_loss(seed):
    net = Network().connect()
    net.impair(f"delay 50ms loss 40% seed {seed}", f"delay 50ms loss 40% seed {seed}0")
    net.stream(50)
    assert net.check().lost == net.client.stats.peer.lost
    assert type(net.client.stream.outcome) is type(net.server.stream.outcome) is SessionClosedError


def test_the_server_may_choose_its_own_delivery():
    net = Network(server_options=Options(delivery="immediate")).connect()
    assert net.server.stream.terms.delivery == "immediate"
    assert net.client.stream.terms.delivery == "ordered"


def test_silence_names_the_address():
    net = Network()
    net.down = True
    with pytest.raises(ConnectError, match=r"no answer from 192\.0\.2\.1:9000 in 10s"):
        net.connect()


def test_another_version_is_refused_with_the_reason():
    net = Network()

    def from_the_future(packet):
        hello = wire.Handshake.unpack(packet)._replace(version=9)
        return net.forward.push(hello.pack(), CLIENT, net.now)

    net.drop = from_the_future
    with pytest.raises(ConnectError, match="wire format 1, not 9"):
        net.connect()


def test_a_silent_peer_ends_the_session():
    net = Network().connect()
    net.down = True
    net.run(28)
    assert not net.client.stream.outcome
    net.run(3)
    for end in (net.client, net.server):
        assert isinstance(end.stream.outcome, SessionLostError)
        assert "nothing came from the peer for 30s" in str(end.stream.outcome)


def test_closing_gives_up_on_a_dead_peer():
    net = Network().connect()
    net.down = True
    net.client.stream.close()
    net.flush(net.client)
    net.run(3.5)
    assert isinstance(net.client.stream.outcome, SessionLostError)


def test_a_patient_client_gets_through_after_the_server_has_given_up_on_it():
    net = Network()
    net.dial(timeout=25)
    net.run(0.05)  # it has its cookie
    net.impair(None, "loss 100%")
    net.run(11)
    net.impair(None, "delay 20ms")
    assert net.connect().server.stream


def test_an_absurd_count_in_a_report_is_rejected():
    net = Network().connect()
    report = Report(Flags(0), 0, 0, Totals(sent=2**64 - 1, wire_bytes=10**6)).pack()
    with pytest.raises(BadPacketError):
        Strand(net.server.stream, 0).receive((REPORT, 500, [report]), 0, net.now)
