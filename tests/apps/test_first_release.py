"""Today's ends against a real install of the first release, as processes on loopback."""

import subprocess
import sys
from contextlib import ExitStack

import pytest

from midaslink.apps.trials.payload import send_stream
from midaslink.transport import connect
from midaslink.transport.carriers.quic import protection
from midaslink.transport.netem.traffic import shaped

from support.commands import run, run_json, started
from support.tools import ROOT
from support.udp import ANY, address, name, udp

FOLDER = ROOT / "build" / "first-release"
OLD = {"PYTHONPATH": str(FOLDER)}

pytestmark = pytest.mark.skipif(not FOLDER.exists(), reason="run make build/first-release")


def test_the_install_is_that_release():
    """It alone has this module."""
    probe = [sys.executable, "-c", "import midaslink.transport.adapt.policy"]
    assert subprocess.run(probe, env=OLD, check=False).returncode == 0
    assert subprocess.run(probe, capture_output=True, check=False).returncode != 0


def transfer(carrier, old_end, netem, *flags):
    """What `recv` says of 400 messages."""
    of_server, of_client = (OLD, {}) if old_end == "server" else ({}, OLD)
    with started("recv", f"{carrier}://127.0.0.1:0", "--once", **of_server) as recv:
        trust = ["--pin", recv.wait_for(r"sha256:\w+")[0]] if carrier == "quic" else []
        target = recv.listening()
        with started("netem", "--listen", "127.0.0.1:0", "--forward", target, netem) as relay:
            url = f"{carrier}://{relay.listening()}"
            flags = *trust, *flags, "--count", 400, "--size", 1200, "--interval", "5ms"
            with started("send", url, *flags, **of_client) as send:
                send.finish(stop=None)
        [session] = recv.finish(stop=None)["results"]
        return session


@pytest.mark.parametrize("old_end", ["server", "client"])
@pytest.mark.parametrize("carrier", ["udp", "quic"])
def test_losses_are_made_good_with_a_deadline_alone(carrier, old_end):
    stats = transfer(carrier, old_end, "delay 5ms loss 5% seed 1", "--deadline", "1s")
    assert stats["recovered"] >= 5
    assert stats["missed"] <= 1


@pytest.mark.parametrize("old_end", ["server", "client"])
@pytest.mark.parametrize("carrier", ["udp", "quic"])
def test_a_fixed_code_carries_full_packets(carrier, old_end):
    flags = "--code", "none", "--deadline", "2s"
    assert transfer(carrier, old_end, "delay 1ms", *flags)["direct"] == 400


@pytest.mark.parametrize("carrier", ["udp", "quic"])
async def test_a_bonded_client_gets_one_path_that_is_no_backup_and_says_so_once(carrier, caplog):
    with started("recv", f"{carrier}://127.0.0.1:0", **OLD) as recv:
        pin = recv.wait_for(r"sha256:\w+")[0] if carrier == "quic" else None
        url = f"{carrier}://{recv.listening()}"
        paths = [f"{url}?via=127.0.0.{last}" for last in (3, 4)]
        for _ in range(2):
            async with connect(f"{url}?backup", paths=paths, pin=pin, deadline=2) as session:
                await send_stream(session, [1200] * 50, shaped(0.002, None, 1))
            [path] = session.stats.paths
            assert path.name in ("127.0.0.3", "127.0.0.4")
        assert [each["direct"] for each in recv.finish()["results"]] == [50, 50]
    assert caplog.text.count("too old to bond paths") == 1


async def test_it_follows_key_updates_and_reads_long_packet_numbers(monkeypatch):
    monkeypatch.setattr(protection, "UPDATE_AFTER", 40)
    monkeypatch.setattr(protection, "LONG_FROM", 3)
    with started("recv", "quic://127.0.0.1:0", "--once", **OLD) as recv:
        pin = recv.wait_for(r"sha256:\w+")[0]
        async with connect(f"quic://{recv.listening()}", pin=pin, deadline=2) as session:
            await send_stream(session, [1316] * 300, shaped(0.001, None, 1))
        [result] = recv.finish(stop=None)["results"]
    assert (result["direct"], session.stats.rejected) == (300, {})


@pytest.mark.parametrize("old_end", ["server", "client"])
def test_a_tunnel_carries_the_route_without_a_name_and_says_what_else_is_idle(old_end):
    of_server, of_client = (OLD, {}) if old_end == "server" else ({}, OLD)
    more = ["--listen", f"audio={ANY}?priority=1"]
    with ExitStack() as stack:
        service, source = stack.enter_context(udp()), stack.enter_context(udp())
        flags = "--forward", name(service), *more * (not of_server)
        server = stack.enter_context(
            started("tunnel", "server", f"udp://{ANY}", *flags, **of_server)
        )
        named = server.listening() if of_client else None
        url = f"udp://{server.listening()}"
        flags = *more * (not of_client), "--listen", ANY, "--deadline", "2s"
        client = stack.enter_context(started("tunnel", "client", url, *flags, **of_client))
        named = named or client.listening()
        entrance = address(client.listening())
        (client if of_server else server).wait_for("too old for routes")
        source.sendto(b"must not come out", address(named))
        # The old client's numbers fill all of a tag, and must not be taken for other routes.
        for number in range(600):
            with udp() as sender:
                sender.sendto(b"%d" % number, entrance)
                data, back = service.recvfrom(100)
                service.sendto(data + b"!", back)
                assert sender.recv(100) == b"%d!" % number
        assert not client.finish()["results"][0]["dropped"]


def test_a_probe_sends_an_old_tunnel_server_nothing_that_it_would_pass_on():
    with udp() as sink:
        with started("tunnel", "server", f"udp://{ANY}", "--forward", name(sink), **OLD) as server:
            done = run("probe", f"udp://{server.listening()}")
            assert server.finish()["results"][0]["sent"] == 0
        assert (done.returncode, done.stdout) == (1, "")
        assert "too old for a probe" in done.stderr


def test_an_old_receiver_ignores_the_diagnosis_and_its_misses_have_no_cause():
    flags = "--code", "none", "--count", 300, "--size", 1200, "--interval", "5ms"
    with started("recv", f"udp://{ANY}", "--once", **OLD) as recv:
        line = "rate 1mbit limit 20 loss 5%"
        with started("netem", "--listen", ANY, "--forward", recv.listening(), line) as relay:
            [ours] = run_json("send", f"udp://{relay.listening()}", *flags)["results"]
    assert ours["causes"]["unknown"] == ours["missed"] > 0
