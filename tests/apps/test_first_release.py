"""Today's ends against a real install of the first release, as processes on loopback."""

import subprocess
import sys

import pytest

from midaslink.apps.common.payload import send_stream
from midaslink.transport import connect
from midaslink.transport.netem.traffic import shaped

from support.commands import started
from support.tools import ROOT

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
