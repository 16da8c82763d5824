"""`code`, `simulate`, `plan` and `reproduce`."""

import csv
import shlex
from random import Random

import pytest

from midaslink.apps.paper.experiments import CLAIMS
from midaslink.apps.paper.work import check_claim

from support.commands import run, run_json, started
from support.traces import measured
from support.virtual import MIDAS


def test_code_shows_what_was_measured_and_when_lost_frames_return():
    facts = run_json("code", "midas-mds:N=2,B=3,T=5", "--pattern", "0-1,3", "--cross-check")
    assert (facts["column_span"], facts["column_distance"], facts["cross_check"]) == (4, 3, True)
    assert [frame["on_time"] for frame in facts["pattern"]] == [False, True, True]
    assert "no proof" in run("code", "reshaped:M=40,B=53,T=2,N=5").stdout


def test_simulate_runs_fixed_and_elastic_codes():
    link = "loss gemodel 1% 20% seed 3"
    results = run_json(
        "simulate", "--code", "none", MIDAS, "elastic", "--netem", link, "--packets", "2e4"
    )["results"]
    assert [each["sent"] for each in results] == [20_000] * 3
    none, midas, elastic = results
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
        ("0" * 100, [], "No code is needed"),
        ("0" * 99 + "1" * 50, [], "No code helps"),
        ("0" * 99 + "1", ["--max-overhead", "1%"], "No code fits the budget"),
        ("0" * 99 + "1", ["--max-misses", "0.01%"], "cheapest code that meets the target"),
        ("0" * 99 + "1", ["--deadline", "20ms"], "too coarse"),
    ],
)
def test_a_plan_says_so_plainly(tmp_path, text, options, verdict):
    (tmp_path / "trace").write_text(text)
    done = run("plan", tmp_path / "trace", "--trace-interval", "10ms", *options)
    assert verdict in done.stdout
    assert "Took 1 to mean lost" in done.stdout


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
        shares = {row["code"]: float(row["share"]) for row in csv.DictReader(file)}
    assert shares[MIDAS] < shares["ms:B=11,T=12"] < shares["none"]
    with (tmp_path / "capacity.csv").open() as file:
        assert all(row["capacity"] == row["reshaped, as built"] for row in csv.DictReader(file))
