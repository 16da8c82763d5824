"""The metrics of real sessions, as these come and go."""

import asyncio
import re
import sys
from contextlib import AsyncExitStack
from itertools import pairwise

import pytest

from midaslink.transport import connect, inject, serve
from midaslink.transport.metrics.collector import MAX_CODES

from support.metrics import of_paths, registered, samples
from support.tools import ROOT


async def drain(session):
    async for _ in session:
        pass


async def test_counters_never_fall_and_series_level_off_as_sessions_and_codes_come_and_go():
    (registry, collector), history = registered(), []
    async with (
        await serve(drain, "udp://127.0.0.1:0", metrics=collector) as server,
        inject(server.url.removeprefix("udp://"), "", metrics=collector) as address,
    ):
        for number in range(MAX_CODES + 8):
            async with connect(
                f"udp://{address}", code=f"none:M={number + 1}", metrics=collector
            ) as session:
                await session.send(b"x")
                history.append(samples(registry))
            await asyncio.sleep(0.01)
    history.append(last := samples(registry))
    for earlier, later in pairwise(history):
        counters = (key for key in earlier if key[0].endswith(("_total", "_bucket", "_count")))
        assert all(later[key] >= earlier[key] for key in counters)
    assert len({key[1] for key in last if key[0] == "midaslink_sessions"}) == MAX_CODES + 1
    assert last["midaslink_messages_sent_total", "other"] == 8
    assert last["midaslink_sessions", "other"] == 0
    assert last["midaslink_injected_packets_total", "forward", "offered"] > 300


@pytest.mark.skipif(sys.platform != "linux", reason="needs all of 127.0.0.0/8")
async def test_a_server_has_72_series_of_paths_whatever_their_addresses_and_codes():
    registry, collector = registered()
    async with (
        serve(drain, "udp://127.0.0.1:0", metrics=collector) as server,
        AsyncExitStack() as stack,
    ):
        for client in range(1, 5):
            via = [f"127.0.{client}.{host}" for host in range(1, 9)]
            await stack.enter_async_context(connect(server.url, via=via, deadline=client / 10))
        idle = [("midaslink_paths", str(number), "idle") for number in range(1, 9)]
        while len(found := of_paths(samples(registry))) < 72 or any(found[key] < 4 for key in idle):
            await asyncio.sleep(0.05)
    assert len(found) == 72
    assert {key[1] for key in found} == set("12345678")


def test_every_place_where_the_source_counts_a_drop_has_a_series_from_the_start():
    source = "".join(file.read_text() for file in (ROOT / "transport").rglob("*.py"))
    places = set(re.findall(r'(?:dropped\[|_dropped, |count_drops\(session, )"(\w+)"', source))
    series = samples(registered()[0])
    assert {key[1] for key in series if key[0] == "midaslink_local_drops_total"} == places
