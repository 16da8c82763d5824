"""Opening and closing a session, in virtual time."""

import pytest

from midaslink.transport import ConnectError, SessionClosedError, SessionLostError

from support.pair import Pair, wire
from support.pair.wire import REPORT
from support.samples import RESHAPED


@pytest.mark.parametrize("seed", range(10))
def test_the_handshake_survives_heavy_loss_and_carries_the_parameters(seed):
    lossy = f"delay 50ms 20ms loss 40% seed {seed}"
    pair = Pair(RESHAPED, netem=lossy, reverse=lossy + "0", interval=0.033, delivery="playout")
    assert pair.connect().server.parameters == pair.parameters


@pytest.mark.parametrize("seed", range(10))
def test_the_close_survives_heavy_loss(seed):
    pair = Pair().connect()
    pair.impair(f"delay 50ms loss 40% seed {seed}", f"delay 50ms loss 40% seed {seed}0")
    pair.play(50)
    assert pair.check().lost == pair.client.stats.peer.lost
    assert type(pair.client.outcome) is type(pair.server.outcome) is SessionClosedError


def test_the_server_may_choose_its_own_delivery():
    pair = Pair(server_options={"delivery": "immediate"}).connect()
    assert pair.server.parameters.delivery == "immediate"
    assert pair.client.parameters.delivery == "ordered"


def test_silence_names_the_address():
    pair = Pair()
    pair.down = True
    with pytest.raises(ConnectError, match=r"no answer from 192\.0\.2\.1:9000 in 10s"):
        pair.connect()


def test_another_version_is_refused_with_the_reason():
    pair = Pair()
    pair.drop = lambda hello: pair.inject(wire.with_version(hello, 9))
    with pytest.raises(ConnectError, match="wire format 1, not 9"):
        pair.connect()


def test_a_silent_peer_ends_the_session():
    pair = Pair().connect()
    pair.down = True
    pair.run(28)
    assert not pair.client.outcome
    pair.run(3)
    for end in (pair.client, pair.server):
        assert isinstance(end.outcome, SessionLostError)
        assert "nothing came from the peer for 30s" in str(end.outcome)


def test_closing_gives_up_on_a_dead_peer():
    pair = Pair().connect()
    pair.down = True
    pair.client.close()
    pair.run(3.5)
    assert isinstance(pair.client.outcome, SessionLostError)


def test_a_patient_client_gets_through_after_the_server_has_given_up_on_it():
    pair = Pair()
    pair.dial(timeout=25)
    pair.run(0.05)  # it has its cookie
    pair.impair(None, "loss 100%")
    pair.run(11)
    pair.impair(None, "delay 20ms")
    assert pair.connect().server.connected


def test_an_absurd_count_in_a_report_is_rejected():
    pair = Pair().connect()
    pair.client.inside.send_packet(REPORT, wire.report(sent=2**64 - 1, wire_bytes=10**6))
    pair.run(0.1)
    assert (pair.server.stats.rejected, pair.server.stats.peer.sent) == ({"malformed": 1}, 0)
