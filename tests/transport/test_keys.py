import os
import stat

import pytest

from midaslink.fec import ConfigError
from midaslink.transport import ConnectError
from midaslink.transport.carriers.udp.seal import seals
from midaslink.transport.inputs.keys import load_key, new_key_text, write_secret
from midaslink.transport.session import handshake
from midaslink.transport.session.terms.options import Options

from support.golden import FOLDER
from support.virtual import CLIENT, KEY, Network

OTHER = bytes(32)
TEXT = (FOLDER / "key-v1.txt").read_text()


def keyed(carrier, client=KEY, server=KEY):
    ends = {"client_options": Options(key=client), "server_options": Options(key=server)}
    return Network(carrier=carrier, **ends)


@pytest.mark.parametrize("carrier", ["udp", "quic"])
@pytest.mark.parametrize(
    ("client", "server", "cause"),
    [(OTHER, KEY, "the key is wrong"), (None, KEY, "it needs a key"), (KEY, None, "it has no key")],
)
def test_a_key_that_does_not_match_is_named(carrier, client, server, cause):
    net = keyed(carrier, client, server)
    with pytest.raises(ConnectError, match=cause):
        net.connect()
    assert not net.server.stream


@pytest.mark.parametrize("carrier", ["udp", "quic"])
def test_a_server_that_cannot_prove_the_key_is_not_believed(carrier, monkeypatch):
    net = keyed(carrier, server=OTHER)
    monkeypatch.setattr(handshake, "read_offer", lambda *_: handshake.Offer(net.terms))
    with pytest.raises(ConnectError, match="without proof of the key"):
        net.connect()


def test_a_proof_from_one_quic_connection_is_worthless_on_another(monkeypatch):
    offers, honest = [], handshake.pack_offer
    monkeypatch.setattr(handshake, "pack_offer", lambda *a: offers.append(honest(*a)) or offers[0])
    keyed("quic").connect()
    with pytest.raises(ConnectError, match="the key is wrong"):
        keyed("quic").connect()


def test_a_key_hides_the_payload():
    for key, visible in ((None, True), (KEY, False)):
        net = keyed("udp", key, key).connect()
        net.client.send(b"a secret " * 20)
        assert any(b"a secret" in packet for _, packet in net.log) == visible


def test_each_session_and_direction_has_its_own_key():
    every = [*seals(KEY, bytes(32)), *seals(KEY, b"\1" * 32), *seals(OTHER, bytes(32))]
    assert len({seal.close(0, bytes(13), b"the same") for seal in every}) == 6


def test_a_replay_is_rejected_inside_and_beyond_the_window():
    net = keyed("udp").connect()
    net.stream(1, 0.1)
    packet = next(packet for _, packet in net.log if len(packet) > 600)
    net.to_server([packet], CLIENT)
    net.stream(8300, 0.0001, size=0)
    net.run(0.1)
    net.to_server([packet], CLIENT)
    assert net.server.stats.rejected == {"duplicate": 2}


def test_a_key_file_is_private_and_never_replaced(tmp_path):
    path, text = tmp_path / "key", new_key_text()
    write_secret(path, text)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    with pytest.raises(ConfigError, match="left alone"):
        write_secret(path, new_key_text())
    assert load_key(path) == load_key(text) == load_key(text.encode()) != load_key(new_key_text())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_the_golden_key_opens_however_it_was_saved(tmp_path, encoding, caplog):
    path = tmp_path / "key"
    path.write_bytes(f"# studio\r\n\r\n  {TEXT.strip()} \r\n".encode(encoding))
    os.chmod(path, 0o644)
    assert load_key(path) == bytes(range(32))
    assert "chmod 600" in caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TEXT[:-5], "cut short"),
        (TEXT + TEXT, "more than the key"),
        (TEXT.replace("v1", "v2"), "later midaslink"),
        ("hunter2", "midaslink keygen"),
        (b"short", "midaslink keygen"),
    ],
)
def test_a_bad_key_is_refused_without_being_quoted(text, cause):
    with pytest.raises(ConfigError, match=cause) as error:
        load_key(text)
    assert "AAEC" not in str(error.value)


def test_a_number_is_no_key_and_is_not_opened_as_a_descriptor():
    with open(__file__) as file:
        with pytest.raises(ConfigError, match=r"a key is bytes.* not int"):
            load_key(file.fileno())
        assert file.read()
