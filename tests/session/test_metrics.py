"""A session's metrics are its own figures."""

import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from support.metrics import of_paths, registered, samples
from support.pair import Pair
from support.samples import MIDAS


def test_the_figures_are_those_of_the_session():
    (registry, collector), pair = registered(), Pair().connect()
    for end in (pair.client, pair.server):
        end.watch(collector)
    pair.lose_media({*range(20, 29), *range(42, 62)})
    pair.play(120)
    stats, found = pair.check(), samples(registry)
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


def bonded(collector, *lines):
    """A session with a path for each netem line, whose client is watched."""
    pair = Pair.over(*lines, deadline=0.1)
    pair.shake_hands()
    return pair, pair.client.watch(collector)


def test_the_figures_of_each_path_are_those_of_the_session_and_its_counters_outlast_it():
    registry, collector = registered()
    pair, retire = bonded(collector, "delay 10ms outage 1h every 2s", "delay 20ms loss 5%")
    pair.play(500)
    found, (dead, lossy) = of_paths(samples(registry)), pair.client.stats.paths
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
    (registry, collector), pair = registered(), Pair().connect()
    pair.client.watch(collector)
    pair.play(5)
    assert of_paths(samples(registry)) == {}


@pytest.mark.slow
def test_another_thread_can_scrape_while_paths_come_and_go_and_sees_no_counter_fall():
    registry, collector = registered()
    pair, _ = bonded(collector, *(f"delay {5 * n}ms loss 3%" for n in range(1, 5)))

    def churn():
        for place in [0, 1, 2, 3] * 10:
            pair.remove_path(place)
            pair.play(10)
            pair.restore_path(place)
            pair.play(10)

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
