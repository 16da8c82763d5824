import asyncio
import re
from itertools import pairwise

from prometheus_client import CollectorRegistry

from midaslink.transport import Collector, connect, inject, serve
from midaslink.transport.metrics.collector import MAX_CODES, watch_stream

from support.tools import ROOT
from support.virtual import MIDAS, Network


def registered():
    registry, collector = CollectorRegistry(), Collector()
    registry.register(collector)
    return registry, collector


def samples(registry):
    found = (sample for family in registry.collect() for sample in family.samples)
    return {(each.name, *each.labels.values()): each.value for each in found}


async def drain(session):
    async for _ in session:
        pass


def test_the_figures_are_those_of_the_session():
    (registry, collector), net = registered(), Network().connect()
    for end in (net.client, net.server):
        watch_stream(collector, end.stream)
    net.lose_media({*range(20, 29), *range(42, 62)})
    net.stream(120)
    stats, found = net.check(), samples(registry)
    assert found["midaslink_messages_total", MIDAS, "recovered"] == stats.recovered == 9
    assert found["midaslink_deadline_misses_total", MIDAS] == stats.missed == 20
    assert found["midaslink_packets_lost_total", MIDAS] == 29
    assert found["midaslink_uncovered_bursts_total", MIDAS] == 1
    assert found["midaslink_loss_burst_packets_bucket", MIDAS, "9.0"] == 1
    assert found["midaslink_loss_burst_packets_count", MIDAS] == 2
    assert found["midaslink_repair_delay_seconds_bucket", MIDAS, "0.1"] == 0
    assert found["midaslink_repair_delay_seconds_bucket", MIDAS, "0.15"] >= 9
    assert found["midaslink_payload_bytes_total", MIDAS] == 120 * 600
    assert 0.9 < found["midaslink_repair_bytes_total", MIDAS] / (120 * 600) < 1.1
    assert found["midaslink_protected_burst_seconds", MIDAS] == 0.09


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


def test_every_place_where_the_source_counts_a_drop_has_a_series_from_the_start():
    source = "".join(file.read_text() for file in (ROOT / "transport").rglob("*.py"))
    places = set(re.findall(r'(?:dropped\[|_dropped, |count_drops\(session, )"(\w+)"', source))
    series = samples(registered()[0])
    assert {key[1] for key in series if key[0] == "midaslink_local_drops_total"} == places
