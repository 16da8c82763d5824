"""A bonded client against a real server of the first release, as processes on loopback."""

import pytest

from midaslink.apps.common.payload import send_stream
from midaslink.transport import connect
from midaslink.transport.netem.traffic import shaped

from support.commands import started
from support.tools import ROOT

FOLDER = ROOT / "build" / "first-release"


@pytest.mark.skipif(not FOLDER.exists(), reason="run make build/first-release")
@pytest.mark.parametrize("carrier", ["udp", "quic"])
async def test_it_gets_one_path_that_is_no_backup_and_the_client_says_so_once(carrier, caplog):
    with started("recv", f"{carrier}://127.0.0.1:0", PYTHONPATH=str(FOLDER)) as recv:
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
