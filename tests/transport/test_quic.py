"""The QUIC carrier's certificates, and its hold on aioquic."""

import pytest
from cryptography.hazmat.primitives.asymmetric import ec

from midaslink.fec import ConfigError
from midaslink.transport import ConnectError, connect, serve
from midaslink.transport.carriers.quic import internals
from midaslink.transport.carriers.quic.tls import Identity

ANYWHERE = "quic://127.0.0.1:0"


async def echo(session):
    async for each in session:
        await session.send(each.data)


async def works(url, **options):
    async with connect(url, deadline=1, **options) as session:
        await session.send(b"hello")
        return (await session.recv()).data == b"hello"


async def test_a_server_with_no_certificate_makes_one_that_only_its_pin_vouches_for():
    async with await serve(echo, ANYWHERE) as server:
        assert await works(server.url, pin=server.pin)
        digits = server.pin.removeprefix("sha256:").upper()
        assert await works(
            server.url,
            pin="SHA256:" + ":".join(map("".join, zip(digits[::2], digits[1::2], strict=True))),
        )
        with pytest.raises(ConnectError, match=r"not trusted \(self.signed certificate\).*pin"):
            await works(server.url)
        with pytest.raises(ConnectError, match=f"shows {server.pin}, which is not the pin"):
            await works(server.url, pin="sha256:" + "0" * 64)


async def test_a_ca_file_or_the_systems_roots_vouch_for_the_names_in_the_certificate(
    tmp_path, monkeypatch
):
    ours, other = tmp_path / "ours.pem", tmp_path / "other.pem"
    ours.write_text(Identity.self_signed().as_pem())
    other.write_text(Identity.self_signed().as_pem())
    async with await serve(echo, ANYWHERE, cert_file=ours) as server:
        assert await works(server.url, ca_file=ours)
        assert await works(server.url.replace("127.0.0.1", "localhost"), ca_file=ours)
        with pytest.raises(ConnectError, match="not trusted"):
            await works(server.url, ca_file=other)
        monkeypatch.setenv("SSL_CERT_FILE", str(ours))
        assert await works(server.url)
    async with await serve(echo, "quic://127.0.0.2:0", cert_file=ours) as server:
        with pytest.raises(ConnectError, match="doesn't match"):
            await works(server.url, ca_file=ours)
    with pytest.raises(ConfigError, match="is not that of"):
        await serve(echo, ANYWHERE, cert_file=ours, private_key_file=other)


@pytest.mark.parametrize(
    ("url", "options", "cause"),
    [
        ("quic://127.0.0.1:9", {"pin": "abc"}, "64 hex digits"),
        ("quic://127.0.0.1:9", {"ca_file": __file__}, "no PEM certificate"),
        ("quic://127.0.0.1:9", {"ca_file": "absent.pem"}, "No such file"),
        ("quic://127.0.0.1:9", {"mtu": 1000}, "at least 1248"),
        ("udp://127.0.0.1:9", {"pin": "sha256:" + "0" * 64}, "is for quic://"),
    ],
)
async def test_mistakes_are_named(url, options, cause):
    with pytest.raises(ConfigError, match=cause):
        await connect(url, **options)


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"cert_file": ""}, "name of the certificate file is empty"),
        ({"cert_file": 999}, "must be given as a path, not int"),
        (
            {"cert_file": "ours.pem", "private_key_file": ""},
            "name of the private key file is empty",
        ),
        ({"cert_file": "p521.pem"}, "cannot sign with the kind of key in p521.pem"),
    ],
)
async def test_a_server_refuses_a_certificate_that_it_cannot_use(
    files, cause, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ours.pem").write_text(Identity.self_signed().as_pem())
    with monkeypatch.context() as patch:
        patch.setattr(ec, "SECP256R1", ec.SECP521R1)
        (tmp_path / "p521.pem").write_text(Identity.self_signed().as_pem())
    with pytest.raises(ConfigError, match=cause):
        await serve(echo, ANYWHERE, **files)


def test_a_change_in_aioquic_is_named(monkeypatch):
    monkeypatch.delattr("aioquic.quic.recovery.QuicPacketRecovery._on_packets_lost")
    with pytest.raises(ConfigError, match=r"aioquic .* has changed .*_on_packets_lost.* use udp"):
        internals.check()


def test_so_is_one_that_would_leave_our_keys_unused(monkeypatch):
    monkeypatch.delattr(internals.Quic, "_initialize")  # as if it were called no more
    with pytest.raises(ConfigError, match=r"has changed .*_initialize"):
        internals.check()
