"""`demo` in a terminal."""

import asyncio
import re
import shlex
import subprocess
import sys
import time
from itertools import islice

import pytest

from midaslink.apps.commands.demo import comparison
from midaslink.apps.commands.demo.comparison import Score, own_command, verdict
from midaslink.apps.commands.demo.flows import BLOCK, MIDAS, Scenario, five_flows, usual_line
from midaslink.apps.commands.demo.testbed.timing import MAX_IN_FLIGHT, DeliveryMeter, StallDetector
from midaslink.fec import parse_code
from midaslink.transport.netem.grammar import parse_netem

from support.commands import run, run_json

LABELS = ["bare UDP", "block code", "MiDAS", "deadline alone", "two bonded links"]
ROWS = 24 - 5
"""Two prompts, the line that make echoes, and a warning of two lines take the rest."""

IN_THE_BLACKOUT = [range(58, 66), range(45, 66), range(58, 66), range(45, 66), range(10)]
"""What each row misses there. It takes 60 messages, and a burst just before it may add a few.

The block code and a deadline alone can repair its last 15, which is a deadline's worth. MiDAS
repairs no part of so long a burst, and a second link carries nearly all.
"""

TRIES = 4
"""A stall at either edge of the blackout moves messages across it. A fault shows in every run."""


def usual(duration=12, slowdown=1):
    line = usual_line(slowdown)
    return Scenario(line, parse_netem(line).seeded(1), True, duration, slowdown=slowdown)


def blackout_is_as_expected(rows):
    return all(int(row[2]) in bounds for row, bounds in zip(rows, IN_THE_BLACKOUT, strict=True))


def test_it_fits_a_screen_and_shows_each_gain_and_a_command_that_works():
    for _ in range(TRIES):
        done = run("demo", "--duration", "3s")
        rows = re.findall(r"^(\w[\w ]+?) +(\d+) +(\d+) +(\d+)% ", done.stdout, re.MULTILINE)
        assert [label for label, *_ in rows] == LABELS
        if blackout_is_as_expected(rows):
            break
    assert blackout_is_as_expected(rows), done.stdout
    *lines, last = done.stdout.splitlines()
    assert len(lines) < ROWS
    assert max(map(len, lines)) < 80
    bare, block, midas, alone, bonded = ([int(each) for each in row[1:]] for row in rows)
    assert bare[2] == 5  # 28 bytes on 600
    assert midas[2] <= block[2] <= midas[2] + 15
    if "this machine stalled" not in " ".join(lines):
        assert max(midas[0], alone[0]) < bare[0]
        assert bonded[1] < alone[1] / 2
        assert f"Bursts cost bare UDP {bare[0]} of 300 messages" in done.stdout
    command = shlex.split(last.partition(": ")[2])
    assert command[-2:] == ["demo", "--web"]
    assert "--web" in subprocess.check_output([*command, "--help"], text=True)


def test_the_numpy_path_gives_every_way_a_result_on_the_users_link():
    flags = "--duration", "600ms", "--netem", "loss 10%", "--seed", 5
    results = run_json("demo", *flags, MIDASLINK_KERNEL="numpy")["results"]
    assert [result["label"] for result in results] == LABELS
    for result in results:
        assert result["sent"] == result["direct"] + result["recovered"] + result["missed"] == 30
        assert (result["netem"], result["deadline"]) == ("loss 10% seed 5", 0.3)
    assert results[0]["lost"] > 0 < results[2]["recovered"]


def test_the_block_code_has_the_delay_of_midas_and_no_fewer_repairs():
    block, midas = parse_code(BLOCK), parse_code(MIDAS)
    assert block.delay == midas.delay
    assert 0 <= midas.rate - block.rate < 0.01


def test_the_second_link_is_as_bad_at_other_moments_and_has_no_blackout():
    scenario = usual()
    first, second = (
        set(islice(link.blackouts(), 30)) for link in (scenario.first_link, scenario.second_link)
    )
    assert not first & second
    assert [span for span in first | second if span[1] - span[0] > 0.08] == [scenario.blackout]


@pytest.mark.parametrize(
    "scenario",
    [
        usual(),
        usual(3600, 2),
        usual(0.01),
        Scenario("x" * 40 + " y" * 99, parse_netem(""), False, 9),
    ],
)
@pytest.mark.parametrize("plain", [False, True])
def test_the_table_fits_when_everything_misses(scenario, plain):
    flows = five_flows(scenario)
    for flow in flows:
        flow.on_time, flow.began = bytearray(scenario.messages), -1e6
    sentence = verdict([Score.of(flow) for flow in flows], 0, blackout=bool(scenario.blackout))
    table, notes = comparison.table(flows, plain=plain), comparison.notes(scenario)
    parts = (
        comparison.heading(scenario),
        table,
        notes,
        comparison.ending(sentence, "midaslink demo --web"),
    )
    text = "\n".join(part.plain for part in parts)
    assert len(text.splitlines()) <= ROWS
    assert max(map(len, text.splitlines())) < 80
    assert text.isascii() == plain


def scores(bare, alone, bonded, stalled=0):
    """Each is the misses outside the blackout and in it."""
    counts = bare, (0, 0), (0, 0), alone, bonded
    return [Score("", 1000, *each, 0.9, min(stalled, each[0])) for each in counts]


@pytest.mark.parametrize(
    ("given", "blackout", "words"),
    [
        (scores((80, 60), (2, 59), (0, 1)), True, "80 of 1,000 .* to 2, for 90% .* 59 .* to 1"),
        (scores((8, 60), (9, 59), (0, 59)), True, "raised that to 9.* left that at 59"),
        (
            scores((80, 9), (2, 8), (30, 0)),
            False,
            "missed 89 .* cut that to 10.* raised that to 30",
        ),
        (scores((0, 0), (0, 0), (0, 0)), False, "^Nothing missed"),
        (scores((80, 60), (40, 59), (9, 1), stalled=30), True, "140 .* stalled for up to 250ms"),
        (scores((80, 60), (40, 59), (9, 1), stalled=1), True, "^Bursts cost"),
        ([Score("", 0, 0, 0, 0)] * 5, False, "stopped before"),
    ],
)
def test_the_one_sentence_follows_the_result(given, blackout, words):
    sentence = verdict(given, 0.25, blackout=blackout)
    assert re.search(words, sentence)
    assert sentence.count(".") == 1


async def test_only_misses_around_a_stall_are_put_down_to_it():
    stalls, flow = StallDetector(0.02), five_flows(usual())[0]
    async with stalls.watched():
        await asyncio.sleep(0)
        time.sleep(0.05)
        await asyncio.sleep(0.02)
    assert stalls.longest >= 0.03
    flow.on_time, flow.began = bytearray([True]) * 500, stalls.spans[0][0] - 4
    flow.on_time[100] = flow.on_time[390] = False
    await asyncio.sleep(0.15)
    score = Score.of(flow, stalls.spans)
    assert (score.missed, score.stalled) == (2, 1)


@pytest.mark.parametrize(
    ("program", "on_path", "typed"),
    [
        ("here/.venv/bin/midaslink", "other", ".venv/bin/midaslink"),
        ("here/.venv/bin/midaslink", "here/.venv/bin", "midaslink"),
        ("here/midaslink", "other", "./midaslink"),
        ("my tools/midaslink", "other", "'{}/my tools/midaslink'"),
    ],
)
def test_the_next_command_is_this_very_program(tmp_path, monkeypatch, program, on_path, typed):
    for file in tmp_path / program, tmp_path / "other/midaslink", tmp_path / "here/file":
        file.parent.mkdir(parents=True, exist_ok=True)
        file.touch(0o755)
    monkeypatch.chdir(tmp_path / "here")
    monkeypatch.setenv("PATH", str(tmp_path / on_path))
    monkeypatch.setattr(sys, "argv", [str(tmp_path / program)])
    assert own_command() == typed.format(tmp_path)


def test_the_meter_accepts_only_what_was_sent_once_and_in_time():
    meter = DeliveryMeter(base_delay=0.05, deadline=0.1)
    for data in b"early", b"late", b"lost":
        meter.sent(data, 0)
    arrivals = (b"early", 0.149), (b"early", 0.149), (b"l0st", 0.1), (b"late", 0.151)
    assert [meter.accepts(*each) for each in arrivals] == [True, False, False, False]
    result = meter.bare_result(1)
    assert (result.sent, result.direct, result.late, result.lost) == (3, 1, 1, 1)
    for number in range(MAX_IN_FLIGHT):
        meter.sent(b"%d" % number, 0)
    assert not meter.accepts(b"lost", 0)
