"""Keys, QUIC and reconnection in the commands."""

import signal
import stat

import pytest

from support.commands import run, run_json, started
from support.samples import MIDAS


@pytest.fixture
def key(tmp_path):
    assert run("keygen", tmp_path / "key").returncode == 0
    return tmp_path / "key"


def test_keygen_writes_a_private_file_once(key):
    assert stat.S_IMODE(key.stat().st_mode) == 0o600
    text, again = key.read_text(), run("keygen", key)
    assert (again.returncode, key.read_text()) == (2, text)


@pytest.mark.parametrize("command", ["recv", "tunnel server --forward 127.0.0.1:9"])
@pytest.mark.parametrize("url", ["udp://0.0.0.0:0", "quic://:0"])
def test_listening_beyond_loopback_needs_a_key_or_consent(command, url):
    done = run(*command.split(), url)
    assert done.returncode == 2
    assert "--key-file" in done.stderr
    assert "--insecure" in done.stderr


def test_a_wrong_key_is_named_and_the_right_one_works_over_quic(key, tmp_path):
    run("keygen", tmp_path / "other")
    with started("recv", "quic://127.0.0.1:0", "--key-file", key, "--once") as recv:
        pin = recv.wait_for(r"--pin (\S+)")[1]
        send = "send", f"quic://{recv.listening()}", "--pin", pin, "--count", 20, "--key-file"
        refused = run(*send, tmp_path / "other")
        assert (refused.returncode, refused.stderr.count("\n")) == (2, 1)
        assert "the key is wrong" in refused.stderr
        assert run_json(*send, key)["results"][0]["lost"] == 0
        assert recv.finish(stop=None)["results"][0]["sent"] == 20


@pytest.mark.parametrize("carrier", ["udp", "quic"])
def test_send_reconnects_to_a_receiver_that_was_killed_or_closed(carrier, key, tmp_path):
    serving, dialling = ["--key-file", key], ["--key-file", key, "--code", MIDAS]
    if carrier == "quic":
        pin = run("keygen", "--certificate", tmp_path / "cert").stdout.split()[-1]
        serving += ["--cert-file", tmp_path / "cert"]
        dialling += ["--pin", pin]
    with started("recv", f"{carrier}://127.0.0.1:0", *serving) as first:
        url = f"{carrier}://{first.listening()}"
        with started("send", url, *dialling) as send:
            send.wait_for("connected")
            first.kill()
            first.wait()
            for _ in range(2):
                with started("recv", url, *serving) as later:
                    assert "still trying" not in send.wait_for("connected to|still trying")[0]
                    report = later.finish(signal.SIGTERM)
                assert report["wrong"] == 0
            assert len(send.finish()["results"]) == 3


def test_the_demo_runs_over_quic():
    results = run_json("demo", "--carrier", "quic", "--duration", "1s")["results"]
    assert len(results) == 5
    assert results[2]["recovered"] > 0


def test_send_fails_if_the_receiver_dies_before_confirming():
    with (
        started("recv", "udp://127.0.0.1:0") as recv,
        started("send", f"udp://{recv.listening()}", "--count", 100) as send,
    ):
        send.wait_for("connected")
        recv.kill()
        assert send.wait_for("the fate of the last messages is unknown")
        assert send.wait() == 1
