"""One-way sessions on real sockets."""

import asyncio

import pytest

from midaslink.fec import ConfigError
from midaslink.transport import connect, serve

from support.samples import KEY, message


async def test_the_library_works_one_way():
    heard, done = [], asyncio.Event()

    async def listen(session):
        heard.extend([each.data async for each in session])
        with pytest.raises(ConfigError, match="only receives"):
            await session.send(b"back")
        done.set()

    async with serve(listen, "udp://127.0.0.1:0", one_way=True, key=KEY) as server:
        async with connect(server.url, one_way=True, key=KEY, deadline=0.5) as session:
            for number in range(20):
                await session.send(message(number))
        await done.wait()
    assert heard == [message(number) for number in range(20)]
    assert str(session.code) == "elastic:deadline=500ms,burst=150ms,jitter=50ms,loss=2%"


@pytest.mark.parametrize(
    ("url", "options", "cause"),
    [
        ("quic://127.0.0.1:9", {}, "write udp://127.0.0.1:9"),
        ("udp://127.0.0.1:9", {"burst": "auto"}, "fixed burst"),
        ("udp://127.0.0.1:9", {"max_overhead": 0.5}, "fixed burst"),
        ("udp://127.0.0.1:9?backup", {}, "every packet on every path"),
        ("udp://239.1.1.1:9", {"one_way": False}, "--one-way"),
    ],
)
async def test_what_needs_a_way_back_is_refused(url, options, cause):
    with pytest.raises(ConfigError, match=cause):
        await connect(url, **{"one_way": True} | options)
