"""What a QUIC session does only after hours, against a real install of each release."""

import pytest

from midaslink.transport import connect
from midaslink.transport.carriers.quic import protection

from support.commands import started
from support.releases import RELEASES, installed, send_test_stream


@pytest.mark.parametrize("release", RELEASES)
async def test_it_follows_key_updates_and_reads_long_packet_numbers(release, monkeypatch):
    monkeypatch.setattr(protection, "UPDATE_AFTER", 40)
    monkeypatch.setattr(protection, "LONG_FROM", 3)
    with started("recv", "quic://127.0.0.1:0", "--once", **installed(release)) as recv:
        pin = recv.wait_for(r"sha256:\w+")[0]
        async with connect(f"quic://{recv.listening()}", pin=pin, deadline=2) as session:
            await send_test_stream(session, 300, 1316, 0.001)
        [result] = recv.finish(stop=None)["results"]
    assert (result["direct"], session.stats.rejected) == (300, {})
