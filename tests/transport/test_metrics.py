import asyncio
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack
from itertools import pairwise

import pytest
from prometheus_client import CollectorRegistry

from midaslink.transport import Collector, connect, inject, serve
from midaslink.transport.metrics.collector import MAX_CODES, watch_stream
from midaslink.transport.netem.grammar import parse_netem
from midaslink.transport.netem.virtual import VirtualNetwork
from midaslink.transport.session.terms.terms import Terms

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


def of_paths(found):
    return {key: value for key, value in found.items() if key[0].startswith("midaslink_path")}


def bonded(collector, *lines):
    """A session with a path for each netem line, whose client is watched."""
    first, *more = [(there := parse_netem(line).seeded(1), there.way_back()) for line in lines]
    net = VirtualNetwork(Terms.choose(None), *first, more_paths=more)
    net.shake_hands()
    return net, watch_stream(collector, net.client.stream)


def stream(net, count):
    for _ in range(count):
        net.client.send(bytes(600))
        net.run(0.01)


def test_the_figures_of_each_path_are_those_of_the_session_and_its_counters_outlast_it():
    registry, collector = registered()
    net, retire = bonded(collector, "delay 10ms outage 1h every 2s", "delay 20ms loss 5%")
    stream(net, 500)
    found, (dead, lossy) = of_paths(samples(registry)), net.client.stats.paths
    states = [key[1:] for key, count in found.items() if key[0] == "midaslink_paths" and count]
    assert states == [("1", "down"), ("2", "active")]
    assert ("midaslink_path_rtt_seconds", "1") not in found
    assert found["midaslink_path_rtt_seconds", "2"] == pytest.approx(0.04, abs=0.005)
    assert found["midaslink_path_sent_bytes_total", "1"] == dead.sent_bytes > 0
    assert found["midaslink_path_received_bytes_total", "2"] == lossy.received_bytes > 0
    lost, passed = (found[f"midaslink_path_packets_{way}_total", "2"] for way in ("lost", "passed"))
    assert lost / (lost + passed) == lossy.loss > 0.01
    retire()
    assert of_paths(samples(registry)) == {
        key: value for key, value in found.items() if key[0].endswith("_total")
    }


def test_a_plain_session_has_no_series_of_paths():
    (registry, collector), net = registered(), Network().connect()
    watch_stream(collector, net.client.stream)
    net.stream(5)
    assert of_paths(samples(registry)) == {}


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


def test_another_thread_can_scrape_while_paths_come_and_go_and_sees_no_counter_fall():
    registry, collector = registered()
    net, _ = bonded(collector, *(f"delay {5 * n}ms loss 3%" for n in range(1, 5)))

    def churn():
        for link in net.links * 10:
            net.unplug(link)
            stream(net, 10)
            net.plug_in(link)
            stream(net, 10)

    usual, earlier = sys.getswitchinterval(), {}
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(1) as pool:
            churning = pool.submit(churn)
            while not churning.done():
                later = of_paths(samples(registry))
                assert all(later[key] >= earlier[key] for key in earlier if "_total" in key[0])
                earlier = later
    finally:
        sys.setswitchinterval(usual)
    churning.result()
    assert earlier["midaslink_path_packets_passed_total", "4"] > 0


def test_every_place_where_the_source_counts_a_drop_has_a_series_from_the_start():
    source = "".join(file.read_text() for file in (ROOT / "transport").rglob("*.py"))
    places = set(re.findall(r'(?:dropped\[|_dropped, |count_drops\(session, )"(\w+)"', source))
    series = samples(registered()[0])
    assert {key[1] for key in series if key[0] == "midaslink_local_drops_total"} == places
