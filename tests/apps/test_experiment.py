"""`experiment`, and the report that a browser shows."""

import csv
import json
import shutil
import signal

import pytest

from midaslink.apps.commands.experiment.definition import read_definition
from midaslink.fec import ConfigError
from midaslink.transport.netem.grammar import parse_netem

from support.commands import run, run_json, started
from support.golden import FOLDER
from support.tools import ROOT, rendered

BONDED = FOLDER / "experiment-paths-v1.toml"
HOSTILE = '=1+1 <script>document.title = "run"</script> & café'
FILE = f"""
version = 1
duration = "500ms"
interval = "5ms"
deadline = "1s"
carriers = ["udp", "quic"]
codes = ["none", {{ label = '{HOSTILE}', code = "midas:N=2,B=9,T=12" }}]
channels = [{{ label = "bursty", netem = "loss gemodel 5% 40%" }}]
"""


def test_a_matrix_gives_json_csv_and_a_page_in_which_labels_stay_text(tmp_path):
    (tmp_path / "mine.toml").write_text(FILE, encoding="utf-16")
    document = run_json("experiment", tmp_path / "mine.toml", "--out", tmp_path)
    assert document == json.loads((tmp_path / "results.json").read_text())
    assert (document["version"], document["complete"]) == (1, True)
    assert [(row["carrier"], row["sent"]) for row in document["results"]] == [
        ("udp", 100),
        ("quic", 100),
    ] * 2
    assert document["results"][2]["lost"] < document["results"][0]["lost"]
    with (tmp_path / "results.csv").open(encoding="utf-8") as file:
        assert [row["label"] for row in csv.DictReader(file)] == ["none"] * 2 + [f"'{HOSTILE}"] * 2

    dom = rendered(f"file://{tmp_path}/report.html", tmp_path)
    assert "<title>mine</title>" in dom
    assert "&lt;script&gt;" in dom
    assert dom.count("<i style") == 8
    assert "deadlines differ" not in dom


def test_an_interrupted_run_keeps_its_cells_and_goes_on(tmp_path):
    (tmp_path / "mine.toml").write_text("parallel = 1" + FILE)
    arguments = "experiment", tmp_path / "mine.toml", "--out", tmp_path
    with started(*arguments) as process:
        process.wait_for("missed")
        process.send_signal(signal.SIGINT)
        kept = json.loads(process.communicate(timeout=60)[0])
        assert process.returncode == 130
    assert not kept["complete"]
    assert 1 <= len(kept["results"]) < 4
    finished = run_json(*arguments)["results"]
    assert (len(finished), finished[0]) == (4, kept["results"][0])

    (tmp_path / "mine.toml").write_text("seed = 2" + FILE)
    assert "results of other settings" in run(*arguments).stderr
    assert json.loads((tmp_path / "results.json").read_text())["results"] == finished


def test_what_is_sent_into_a_dead_link_is_lost(tmp_path):
    text = "duration = '600ms'\ncodes = ['none']\nchannels = ['outage 1h every 400ms']"
    (tmp_path / "dead.toml").write_text(text)
    [row] = run_json("experiment", tmp_path / "dead.toml", "--out", tmp_path)["results"]
    assert row["sent"] == sum(row[key] for key in ("direct", "recovered", "late", "lost")) == 60
    assert 15 < row["lost"] < 60


def test_version_1_files_open_whole(tmp_path):
    shutil.copy(FOLDER / "results-v1.json", tmp_path / "results.json")
    stored = json.loads((FOLDER / "results-v1.json").read_text())["results"]
    assert (
        run_json("experiment", FOLDER / "experiment-v1.toml", "--out", tmp_path)["results"]
        == stored
    )
    page = (tmp_path / "report.html").read_text()
    assert "The deadlines differ" in page
    assert "elastic, within 80ms" in page


def test_version_1_files_with_paths_open_whole(tmp_path):
    shutil.copy(FOLDER / "results-paths-v1.json", tmp_path / "results.json")
    stored = json.loads((FOLDER / "results-paths-v1.json").read_text())["results"]
    assert run_json("experiment", BONDED, "--out", tmp_path)["results"] == stored
    page = (tmp_path / "report.html").read_text()
    assert "Path 2, second, backup, up to 2 Mbit/s: delay 20ms" in page
    assert page.count("<td>2 (backup)</td>") == 2

    (tmp_path / "other.toml").write_text(BONDED.read_text().replace("2mbit", "3mbit"))
    assert "other settings" in run("experiment", tmp_path / "other.toml", "--out", tmp_path).stderr


def test_each_path_of_a_channel_has_its_own_injector_and_figures(tmp_path):
    rows = run_json("experiment", BONDED, "--out", tmp_path)["results"]
    assert [len(row["paths"]) for row in rows] == [2, 2, 2, 2, 1, 1]
    assert rows[0]["channel"] == "delay 5ms + clean"
    for row in rows[2:4]:
        first, second = row["paths"]
        assert (first["state"], second["state"]) == ("down", "active")
        assert second["rtt"] >= 0.04
        assert row["lost"] < 25  # half of the 100 would go with the first path
    with (tmp_path / "paths.csv").open() as file:
        shares = [float(path["share"]) for path in csv.DictReader(file)]
    assert shares == [path["share"] for row in rows for path in row["paths"]]


def test_a_paths_cap_holds(tmp_path):
    channel = "{ paths = [{ netem = '', max_rate = '100kbit' }] }"
    (file := tmp_path / "mine.toml").write_text(
        f"duration = '1s'\ncodes = ['elastic']\nchannels = [{channel}]"
    )
    [row] = run_json("experiment", file, "--out", tmp_path)["results"]
    assert 0 < row["paths"][0]["sent_bytes"] < row["sent"] * 600 / 2


def test_equal_paths_fail_apart_unless_they_share_a_seed(tmp_path):
    paths = ["loss 5%"] * 2 + ["loss 5% seed 9"] * 2
    (tmp_path / "mine.toml").write_text(f"codes = ['none']\nchannels = [{{ paths = {paths} }}]")
    definition = read_definition(tmp_path / "mine.toml")
    seeds = [definition.directions(definition.cells[0], place)[0].seed for place in range(4)]
    assert seeds == [1, 2, 9, 9]


@pytest.mark.parametrize(
    ("channel", "cause"),
    [
        ("label = 'x'", "needs netem or paths"),
        ("paths = []", "at least one entry in paths"),
        ("paths = 'loss 1%'", "paths must be a list"),
        (f"paths = {[''] * 9}", "9 paths are over the limit of 8"),
        ("paths = [''], netem = ''", "no netem of its own"),
        ("paths = [''], reverse = ''", "no reverse of its own"),
        ("paths = [{ backup = true }]", "each entry in paths needs netem"),
        ("paths = [{ netem = '', backup = 'yes' }]", "backup must be true or false"),
        ("paths = [{ netem = '', maxrate = '1mbit' }]", "did you mean 'max_rate'"),
        ("paths = [{ netem = '', max_rate = 2 }]", 'such as "2mbit"'),
        ("paths = [{ netem = '', max_rate = '2mbps' }]", "max_rate: .* bits or bytes"),
        ("paths = [{ netem = '', max_rate = '1kbit' }]", "at least 16,000"),
        ("paths = ['', 'lose 1%']", "lose"),
    ],
)
def test_a_mistake_in_the_paths_is_named(tmp_path, channel, cause):
    (tmp_path / "mine.toml").write_text(f"codes = ['none']\nchannels = [{{ {channel} }}]")
    with pytest.raises(ConfigError, match=cause):
        read_definition(tmp_path / "mine.toml")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("duration", "duraton", "'duraton' is not a key of the file; did you mean 'duration'"),
        ("netem =", "netm =", "'netm' is not a key of an entry in channels"),
        ('"500ms"', "500", 'duration must be text in quotes, such as "10s"'),
        ('"5ms"', '"5"', "interval: '5' is not a time"),
        ("version = 1", "version = 2", "later midaslink"),
        ('"quic"', '"tcp"', "carriers must be"),
        ('"none"', '"none", "none"', "twice"),
        ("version = 1", "size = 5000", "too large"),
        ("5% 40%", "", "P is missing"),
        ('"quic"]', '"quic"', "line"),
    ],
)
def test_a_mistake_in_the_file_is_named(tmp_path, old, new, cause):
    (tmp_path / "mine.toml").write_text(FILE.replace(old, new))
    with pytest.raises(ConfigError, match=cause):
        read_definition(tmp_path / "mine.toml")


def test_the_way_back_shares_the_delay_and_the_blackouts_and_nothing_else(tmp_path):
    shared = "delay 9ms outage 5ms every 1s seed 4"
    (tmp_path / "mine.toml").write_text(f"codes = ['none']\nchannels = ['{shared} loss 5%']")
    definition = read_definition(tmp_path / "mine.toml")
    assert definition.directions(definition.cells[0])[1] == parse_netem(shared)


@pytest.mark.parametrize("name", ["wifi", "satellite", "paper", "bonded"])
def test_the_ready_experiments_are_valid(name):
    assert len(read_definition(ROOT / "experiments" / f"{name}.toml").cells) >= 6
