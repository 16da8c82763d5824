"""The manual's examples run, its links lead somewhere, and its tables are whole."""

import re
import shlex
import shutil
import subprocess
import sys

import click
import pytest

from midaslink import fec, transport
from midaslink.apps.commands.experiment.definition import read_definition
from midaslink.apps.commands.keygen import write_secret
from midaslink.apps.commands.tunnel.routes import plan_routes
from midaslink.apps.main import COMMANDS, cli
from midaslink.fec import parse_code
from midaslink.fec.families import FAMILIES
from midaslink.transport.endpoint.keys import new_key_text
from midaslink.transport.metrics.collector import METRICS, PLACES
from midaslink.transport.netem.grammar import parse_netem

from support.docs import PAGES, broken_links, examples, questions
from support.golden import FOLDER
from support.tools import ROOT

LINES = [
    command
    for block in examples("sh")
    for line in block.splitlines()
    for command in line.split(" | ")
    if command.startswith("midaslink ")
]


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text()


@pytest.mark.parametrize(
    "source", examples("python"), ids=lambda source: source.split("import ")[-1][:20]
)
def test_a_python_example_runs(source):
    done = subprocess.run(
        [sys.executable, "-c", source], capture_output=True, text=True, timeout=60
    )
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("line", LINES)
def test_a_command_line_parses(line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_secret("midaslink.key", new_key_text())
    shutil.copy(FOLDER / "recording-v1.rec", "link.rec")
    command, words = cli, shlex.split(line, comments=True)[1:]
    while isinstance(command, click.Group):
        command = command.get_command(None, words.pop(0))
    given = command.make_context(line, words).params
    for spec in filter(None, [given.get("code"), given.get("spec"), *given.get("specs", ())]):
        parse_code(spec)
    if isinstance(given.get("listen"), tuple):
        assert plan_routes(given["listen"], given["forward"])
    for netem in filter(None, [given.get("netem"), given.get("reverse")]):
        parse_netem(netem if isinstance(netem, str) else " ".join(netem))


def test_the_example_experiment_is_valid(tmp_path):
    [text] = examples("toml")
    (tmp_path / "example.toml").write_text(text)
    assert len(read_definition(tmp_path / "example.toml").cells) == 8


@pytest.mark.parametrize("file", PAGES, ids=lambda file: file.name)
def test_links_lead_to_a_file_and_a_heading_that_exist(file):
    assert broken_links(file) == []


def test_a_broken_link_is_found(tmp_path):
    (tmp_path / "other.md").write_text(
        "# What if `--mtu` is 1,420?\n## Twice\n## Twice\n```sh\n# comment\n```\n"
    )
    sound = ["other.md", "other.md#what-if---mtu-is-1420", "other.md#twice-1", "#here", "https://x"]
    broken = ["gone.md", "gone.md#here", "other.md#here", "other.md#comment", "#twice"]
    file = tmp_path / "page.md"
    file.write_text("# Here\n" + "\n".join(f"[a\nlink]({each})" for each in sound + broken))
    assert broken_links(file) == broken


@pytest.mark.parametrize("file", PAGES, ids=lambda file: file.name)
def test_no_heading_is_a_question(file):
    assert questions(file) == []


def test_a_question_is_found(tmp_path):
    nouns = ["Limits", "What runs in C", "Downloads", "Options after `?` in a URL"]
    asked = ["Too slow?", "**Why not?**", "How do I stop it", "Can it bond"]
    file = tmp_path / "page.md"
    file.write_text("".join(f"## {each}\n" for each in nouns + asked) + "```sh\n# Is it up?\n```\n")
    assert questions(file) == asked


def test_the_readme_lists_every_page():
    readme, *pages = PAGES
    table = readme.read_text().split("\n## Manual\n")[1]
    assert [file.name for file in pages if f"(docs/{file.name})" not in table] == []


def test_everything_public_is_in_the_manual():
    for names, text in (
        (fec.__all__ + transport.__all__, page("library")),
        (COMMANDS, page("commands")),
        (METRICS, page("deployment")),
        (PLACES, page("library") + page("tunnel")),
        (FAMILIES, page("codes")),
        (FAMILIES, page("wire-format")),
    ):
        assert [name for name in names if not re.search(rf"\b{name}", text)] == []
