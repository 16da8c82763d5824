"""`code`, `simulate`, `plan` and `reproduce`."""

import csv
import shlex
import signal
import sys
from itertools import takewhile
from pathlib import Path
from random import Random

import pytest

from midaslink.apps.commands.plan.channel import Channel
from midaslink.apps.commands.plan.ranking import Option, candidates, choose
from midaslink.apps.commands.plan.workload import ADAPTING, STEADY, Workload, excerpt
from midaslink.apps.commands.reproduce import figures
from midaslink.apps.commands.reproduce.paper import CLAIMS, EXPERIMENTS, check_claim
from midaslink.apps.trials.prediction import Prediction, Traffic
from midaslink.fec import ConfigError
from midaslink.fec.simulation.estimate import Estimate
from midaslink.transport.netem.grammar import parse_netem
from midaslink.transport.traces import parse_trace

from support.commands import run, run_json, started
from support.samples import MIDAS
from support.tools import eventually
from support.traces import measured


def test_code_shows_what_was_measured_and_when_lost_frames_return():
    facts = run_json("code", "midas-mds:N=2,B=3,T=5", "--pattern", "0-1,3", "--cross-check")
    assert (facts["column_span"], facts["column_distance"], facts["cross_check"]) == (4, 3, True)
    assert [frame["on_time"] for frame in facts["pattern"]] == [False, True, True]
    assert "no proof" in run("code", "reshaped:M=40,B=53,T=2,N=5").stdout
    elastic = run_json("code", "elastic")
    assert list(elastic) == list(facts)
    assert (elastic["rate"], elastic["delay_frames"], facts["delay_frames"]) == (None, None, 5)


def test_simulate_runs_fixed_and_elastic_codes():
    link = "loss gemodel 1% 20% seed 3"
    results = run_json(
        "simulate",
        "--code",
        "none",
        "--code",
        MIDAS,
        "--code",
        "elastic",
        "--netem",
        link,
        "--packets",
        "2e4",
    )["results"]
    assert [each["sent"] for each in results] == [20_000] * 3
    none, midas, elastic = results
    assert [each["rate"] for each in results] == [1, 12 / 23, None]
    assert (none["overhead"], midas["overhead"], elastic["overhead"] > 0) == (None, None, True)
    assert none["miss_rate_low"] < 1 / 21 < none["miss_rate_high"]
    assert 0 < midas["missed"] < none["missed"] > elastic["missed"]


def test_a_plans_prediction_matches_a_live_run_of_its_command(tmp_path):
    # Outages of 0.1 s, which the budget can repair, and of 0.8 s, which no code can.
    rng, trace = Random(1), tmp_path / "trace.txt"
    trace.write_text(
        "".join("0" * rng.randint(30, 40) + "1" * n for n in (5, 5, 40, 5, 5)) + "0" * 30
    )
    seconds = len(trace.read_text()) * 0.02
    traffic = "--deadline", "400ms", "--rate", "1mbit", "--size", 625
    plan = run_json("plan", trace, "--trace-interval", "20ms", *traffic, "--max-overhead", "70%")
    [predicted] = (each for each in plan["results"] if each["code"] == plan["code"])
    flags = shlex.split(plan["command"])[6:]

    with started("recv", "udp://127.0.0.1:0", "--once") as recv:
        relay = "--listen", "127.0.0.1:0", "--forward", recv.listening()
        with started("netem", *relay, f"loss trace {trace} 20ms") as netem:
            url = f"udp://{netem.listening()}"
            stream = "--interval", "5ms", "--size", 625, "--duration", f"{seconds}s"
            [live] = run_json("send", url, *flags, *stream)["results"]
    assert live["missed"] / live["sent"] == pytest.approx(predicted["miss_rate"], rel=0.25)
    assert live["overhead"] == pytest.approx(predicted["overhead"], abs=0.05)
    assert predicted["miss_rate"] < 0.7 * plan["lost"] / plan["samples"]


@pytest.mark.parametrize(
    ("text", "options", "verdict"),
    [
        ("0" * 100, [], "No code is needed: this link"),
        ("0" * 100, ["--max-misses", "1%"], "too short to show the target"),
        ("0" * 99 + "1" * 50, [], "No code helps"),
        ("0" * 99 + "1", ["--max-overhead", "1%"], "No code fits the budget"),
        ("0" * 99 + "1", ["--max-misses", "0.01%"], "too short to show the target"),
        ("0" * 99 + "1", ["--deadline", "20ms"], "too coarse"),
    ],
)
def test_a_plan_says_so_plainly(tmp_path, text, options, verdict):
    (tmp_path / "trace").write_text(text)
    done = run("plan", tmp_path / "trace", "--trace-interval", "10ms", *options)
    assert verdict in done.stdout
    assert "Took 1 to mean lost" in done.stdout
    assert "round trip to be too long to resend" in done.stdout
    assert ("95% interval" in done.stdout) == ("1" in text and verdict != "too coarse")


TRAFFIC = Traffic(1316, 1316 * 8 / 4e6)


@pytest.mark.parametrize("form", ["untimed", "timed", "netem"])
def test_a_long_trace_is_played_from_end_to_end(form, tmp_path):
    (tmp_path / "trace").write_text(text := "0" * 250_000 + ("0" * 45 + "1" * 5) * 5000)
    if form == "netem":
        channel = Channel.of_netem(parse_netem(f"loss trace {tmp_path}/trace seed 1"), TRAFFIC)
    else:
        channel = Channel.of_trace(parse_trace(text), 0.01 if form == "timed" else None, TRAFFIC)
    netem, traffic, count, played, _ = Workload.of(channel, TRAFFIC, 0.1, ADAPTING)
    lost = list(takewhile(count.__gt__, netem.erasures(traffic.interval, count)))
    assert len(lost) / count == pytest.approx(0.05, rel=0.06)
    assert played == (0.3 if form == "timed" else 0.08)


def test_an_excerpt_cuts_a_burst_that_is_longer_than_its_stretches():
    part, _ = excerpt(parse_trace("0" * 500 + "1" * 500).pattern, 80)
    assert [number for burst in part.bursts for number in burst] == list(range(40, 80))


@pytest.mark.parametrize(("last", "clean"), [("1", False), ("0", True)])
def test_only_a_whole_trace_is_said_to_need_no_code(last, clean):
    channel = Channel.of_trace(parse_trace("0" * 500_000 + last), None, TRAFFIC)
    [bare, *_] = candidates(0.1, TRAFFIC, 0, 0, None)
    faultless = Option(bare, Prediction(bare.code, Estimate(1, sent=40_000)), 0)
    _, verdict = choose([faultless], Workload.of(channel, TRAFFIC, 0.1, STEADY), 1, None)
    assert ("No code is needed" in verdict) == clean


@pytest.mark.parametrize(
    ("samples", "sent", "shown"),
    [(40_000, 40_000, True), (40_000, 300, False), (300, 40_000, False)],
)
def test_a_target_is_met_only_on_enough_samples_and_messages(samples, sent, shown):
    channel = Channel.of_trace(parse_trace("1" + "0" * (samples - 1)), None, TRAFFIC)
    options = [
        Option(terms, Prediction(terms.code, Estimate(1, sent)), 0)
        for terms in candidates(0.1, TRAFFIC, 0, 0, None)[:2]
    ]
    options[0].prediction.estimate.add(0, range(100))
    chosen, verdict = choose(options, Workload.of(channel, TRAFFIC, 0.1, STEADY), None, 0.001)
    assert chosen is options[1]
    assert ("meets the target" in verdict, "too short" in verdict) == (shown, not shown)


def test_fast_traffic_and_wide_jitter_have_candidates_or_a_true_reason():
    assert candidates(0.1, Traffic(1316, 1316 * 8 / 120e6), 0.01, 0, None)
    assert candidates(0.01, TRAFFIC, 0.01, 0.01, None)
    with pytest.raises(ConfigError, match="100,000 messages a deadline"):
        candidates(0.1, Traffic(1316, 1e-6), 0, 0, None)
    with pytest.raises(ConfigError, match="60s between messages"):
        candidates(0.1, Traffic(1316, 61), 0, 0, None)


def test_a_plan_for_a_real_recording():
    plan = run_json(
        "plan",
        measured("as-recorded/starlink_ping.txt"),
        "--deadline",
        "1s",
        "--rate",
        "64kbit",
        "--size",
        600,
    )
    [chosen] = (each for each in plan["results"] if each["code"] == plan["code"])
    assert chosen["miss_rate"] < plan["lost"] / plan["samples"] / 3


@pytest.mark.parametrize("claim", CLAIMS, ids=lambda claim: claim[0])
def test_every_entry_of_the_papers_tables_is_confirmed(claim):
    assert "yes" in check_claim(claim)


def test_reproduce_writes_pictures_numbers_and_one_page(tmp_path):
    done = run("reproduce", "--quick", "--only", "gilbert-elliott-T12", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    names = {"trade-off", "capacity", "gilbert-elliott-T12", "gilbert-elliott-T12-bursts"}
    assert {file.stem for file in tmp_path.glob("*.png")} == names
    assert (tmp_path / "index.html").read_text().count("data:image/png") == 4
    with (tmp_path / "gilbert-elliott-T12.csv").open() as file:
        shares = {row["code"]: float(row["miss_rate"]) for row in csv.DictReader(file)}
    assert shares[MIDAS] < shares["ms:B=11,T=12"] < shares["none"]
    with (tmp_path / "capacity.csv").open() as file:
        assert all(row["capacity"] == row["reshaped, as built"] for row in csv.DictReader(file))


@pytest.mark.skipif(sys.platform != "linux", reason="finds the workers in /proc")
def test_sigterm_ends_the_workers_without_a_warning():
    with started("simulate", "--code", "elastic", "--netem", "", "--packets", "1e6") as process:
        children = Path(f"/proc/{process.pid}/task/{process.pid}/children")
        eventually(lambda: len(list(children.parents[1].iterdir())) > 3 and children.read_text())
        process.terminate()
        assert process.communicate(timeout=60) == ("", "\n")
    # Struck inside an import, `python -m` ends by SIGINT. A shell shows that as 130 too.
    assert process.returncode in (130, -signal.SIGINT)


def test_a_curve_that_lies_on_another_is_named():
    [layers] = (each for each in EXPERIMENTS if each.name == "block-mds-layers")
    curves = [[Estimate(1, sent=100)] for _ in layers.codes]
    for [estimate], missed in zip(curves, (5, 5, 2, 3), strict=True):
        estimate.add(0, range(missed))
    caption = figures.misses(layers, (0.01,), 100, curves).caption
    assert caption.endswith(
        "missed. The curve of ms-mds:B=11,T=12 lies exactly on that of ms:B=11,T=12."
    )
    assert "`" not in caption
