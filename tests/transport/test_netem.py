from itertools import groupby, takewhile
from random import Random
from statistics import mean, stdev

import pytest

from midaslink.fec import ConfigError
from midaslink.transport.netem.grammar import parse_netem
from midaslink.transport.netem.impairment import Impairment
from midaslink.transport.netem.settings import Netem


def pattern(line, packets=200_000):
    """True for each lost packet."""
    link = Impairment(parse_netem(f"{line} limit 1000000"))
    return [not link.push(b"", None, 0) for _ in range(packets)]


def mean_burst(losses):
    lengths = [len(list(run)) for lost, run in groupby(losses) if lost]
    return sum(lengths) / len(lengths)


@pytest.mark.parametrize(
    ("line", "rate", "burst"),
    [
        ("loss 5%", 0.05, 1 / 0.95),
        ("loss random 20", 0.2, 1.25),
        ("loss gemodel 2% 25%", 2 / 27, 4),
        ("loss gemodel 10%", 0.1, 1 / 0.9),
        ("loss gemodel 5% 5% 30% 10%", 0.2, None),
        ("loss state 2% 25%", 2 / 27, 4),
        ("loss state 0% 100% 0% 100% 10%", 1 / 11, 1),
        ("loss state 2% 20% 30% 60%", 1 / 11.5, 2),
        ("loss fritchman 4 1% 50%", 8 / 108, 8),
        ("loss fritchman 4 1% 50% 3%", (8 + 3) / 108, None),
    ],
)
def test_a_loss_model_matches_its_closed_form(line, rate, burst):
    losses = pattern(f"{line} seed 1")
    assert sum(losses) / len(losses) == pytest.approx(rate, rel=0.05)
    assert burst is None or mean_burst(losses) == pytest.approx(burst, rel=0.05)


def test_the_extremes():
    assert not any(pattern("loss 0", 100) + pattern("loss gemodel 50% 50% 0% 0%", 100))
    assert all(pattern("loss 100%", 100))
    assert pattern("loss gemodel 100% 100%", 4) == [False, True, False, True]


def test_a_seed_fixes_the_pattern_whatever_else_happens():
    first = pattern("loss 10% seed 4", 500)
    assert first == pattern("seed 4 delay 5ms 2ms loss 10%", 500)
    assert first != pattern("loss 10% seed 5", 500)


def test_outages_have_the_lengths_and_gaps_asked_for():
    link = Impairment(parse_netem("outage 10ms 70ms every 300ms 1200ms limit 1000000 seed 1"))
    states = [not link.push(b"", None, tick / 1000) for tick in range(300_000)]
    runs = [len(list(run)) for _, run in groupby(states)][:-1]
    gaps, outages = runs[::2], runs[1::2]
    assert 10 <= min(outages) < 12 < 68 < max(outages) <= 70
    assert 300 <= min(gaps) < 320 < 1180 < max(gaps) <= 1200


def test_delay_and_limit():
    link = Impairment(parse_netem("delay 50ms limit 2"))
    assert [link.push(bytes([n]), n, n / 100) for n in range(3)] == [True, True, False]
    assert (link.pop(0.049), link.wake_at) == ([], 0.05)
    assert link.pop(1) == [(b"\0", 0), (b"\1", 1)]
    assert link.tally.overflowed == 1


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("delay 50", "a time with a unit"),
        ("delay", "is missing"),
        ("loss 101%", "from 0% to 100%"),
        ("loss -1%", "from 0% to 100%"),
        ("loss 1% loss gemodel 1%", "given twice"),
        ("loss fritchman 0 1% 1%", "from 1 to 1,000"),
        ("loss fritchman 3 1%", "BETA is missing"),
        ("lose 1%", "'lose' is not an option"),
        ("outage 10ms 70ms", "needs a gap"),
        ("outage 70ms 10ms every 1s", "shortest outage before the longest"),
        ("outage 0 every 0", "at least 1ms"),
        ("loss bursty 1%", "percentage or one of"),
        ("loss state 60% 1% 1% 1% 60%", "cannot be over"),
        ("loss window 3 2 9", "N <= B < W"),
        ("loss trace absent.txt", "No such file"),
        ("reorder 25%", "needs a delay"),
        ("delay 5ms distribution normal", "needs a delay with a jitter"),
        ("rate 5", "such as 500kbit"),
        ("seed x", "whole number"),
    ],
)
def test_a_bad_line_names_its_cause(line, cause):
    with pytest.raises(ConfigError, match=cause):
        parse_netem(line)


def departures(line, packets=20_000, size=100, every=0.0):
    """When each packet comes out, in order, with its bytes and number."""
    link, out = Impairment(parse_netem(f"{line} limit 1000000 seed 1")), []
    for number in range(packets):
        link.push(bytes(size), number, number * every)
    while (at := link.wake_at) < float("inf"):
        out += [(at, *each) for each in link.pop(at)]
    return out


def test_a_pasted_tc_command_works():
    line = (
        "delay 100ms 10ms 25% distribution normal loss 0.1 duplicate 1% corrupt 0.1% rate 5kbit 20"
    )
    assert parse_netem(f"sudo tc qdisc add dev eth0 root handle 1:0 netem {line}") == parse_netem(
        line
    )
    assert (parse_netem(line).rate, parse_netem("rate 1kbps").rate) == (5000, 8000)


@pytest.mark.parametrize(
    ("name", "spread"),
    [("uniform", 3**-0.5), ("normal", 1), ("pareto", 0.79), ("paretonormal", 0.8)],
)
def test_jitter_has_the_mean_and_spread_of_its_distribution(name, spread):
    times = [at for at, *_ in departures(f"delay 100ms 10ms distribution {name}")]
    assert mean(times) == pytest.approx(0.1, abs=0.001)
    assert stdev(times) == pytest.approx(0.01 * spread, rel=0.06)


def test_corruption_flips_one_bit_and_a_copy_is_impaired_too():
    flips = [int.from_bytes(packet).bit_count() for _, packet, _ in departures("corrupt 10%")]
    assert set(flips) == {0, 1}
    assert mean(flips) == pytest.approx(0.1, rel=0.1)
    assert len(departures("duplicate 50% loss 20%")) == pytest.approx(20_000 * 1.5 * 0.8, rel=0.02)


def test_reordered_packets_skip_the_delay_with_the_gap_between_them():
    out = departures("delay 10ms reorder 100% gap 5", 20)
    assert [number for at, _, number in out if at == 0] == [4, 9, 14, 19]
    early = [number for at, _, number in departures("delay 10ms reorder 25%") if at == 0]
    assert len(early) == pytest.approx(5000, rel=0.05)


def test_a_rate_counts_headers_and_queues():
    times = [at for at, *_ in departures("delay 10ms rate 1mbit 22", 3, size=75)]
    assert times == pytest.approx([0.011, 0.012, 0.013])


def test_correlated_loss_warns_because_it_drops_almost_nothing(caplog):
    assert sum(pattern("loss 0.3% 25% seed 1")) < 20
    assert "gemodel" in caplog.text


@pytest.mark.parametrize(
    "line",
    [
        "loss 0.3% 25%",
        "corrupt 0.3% 25%",
        "loss gemodel 1% 25% 0.001%",
        "loss window 1 1 100000",
    ],
)
def test_no_packet_waits_for_a_long_search_for_the_next_loss(line, monkeypatch):
    draws = []

    class Counting(Random):
        def random(self):
            draws.append(None)
            return super().random()

    monkeypatch.setattr(Netem, "random", lambda *_: Counting(1))
    link = Impairment(parse_netem(line))
    for _ in range(1000):
        link.push(b"", None, 0)
        assert len(draws) < 100
        draws.clear()


@pytest.mark.parametrize(
    "line", ["loss 20% 25%", "loss state 50% 50% 20% 50% 10%", "loss window 2 9 13"]
)
def test_the_injector_loses_just_the_packets_that_a_model_lists(line):
    lost = [number for number, gone in enumerate(pattern(f"{line} seed 1", 3000)) if gone]
    assert lost == list(takewhile((3000).__gt__, parse_netem(line).seeded(1).losses()))


def test_window_patterns_stay_inside_the_channel_and_reach_its_limits():
    losses, kinds = pattern("loss window 2 9 13 seed 1", 20_000), set()
    for start in range(len(losses) - 13):
        lost = [place for place in range(13) if losses[start + place]]
        is_burst = bool(lost) and lost[-1] - lost[0] == len(lost) - 1
        assert len(lost) <= (9 if is_burst else 2)
        kinds.add((is_burst, len(lost)))
    assert kinds >= {(True, 9), (False, 2)}


def test_a_trace_is_replayed_by_packet_or_in_time(tmp_path):
    file = tmp_path / "my trace.txt"
    file.write_text("0110")
    assert pattern(f"loss trace '{file}'", 6) == [False, True, True, False, False, True]
    assert pattern(f"loss trace '{file}' ones=received", 4) == [True, False, False, True]
    out = departures(f"loss trace '{file}' 10ms", 12, every=0.0041)
    assert [number for *_, number in out] == [0, 1, 2, 8, 9, 10, 11]


def test_a_trace_with_several_streams_loses_as_the_chosen_one(tmp_path, caplog):
    sent = [("a", 0), ("b", 0), ("a", 1), ("a", 2), ("b", 2)]
    (tmp_path / "log").write_text(
        "".join(f"{host} : [{n}], 64 bytes, 9.0 ms (9.0 avg, 0% loss)\n" for host, n in sent)
    )
    caplog.set_level("INFO", "midaslink")
    assert pattern(f"loss trace {tmp_path}/log stream=b", 3) == [False, True, False]
    assert "Took the stream b" in caplog.text


def test_the_simulator_sees_the_same_losses_as_the_relay():
    line = "loss gemodel 1% 30% corrupt 1% outage 5ms 20ms every 50ms 90ms"
    out = departures(line, 5000, every=0.001)
    intact = {number for _, packet, number in out if not any(packet)}
    erased = takewhile((5000).__gt__, parse_netem(line).seeded(1).erasures(0.001, 5000))
    assert set(erased) == set(range(5000)) - intact
