"""The tests in this folder know only the public names and the harness."""

import ast
from pathlib import Path

import pytest

from midaslink import fec, transport

from support.pair import Pair

PUBLIC = {"midaslink.fec": fec.__all__, "midaslink.transport": transport.__all__}

INHERITED = {
    *("now", "run", "run_to", "flush", "wakeups", "dial", "shake_hands", "restart_server"),
    *("to_server", "to_client", "client", "server", "clock", "wake_at", "stats", "send", "offer"),
    *("read", "reading", "collect", "messages", "sequences", "times"),
}
"""What tests may use of the product's virtual network. The rest of it leads to the insides."""


@pytest.fixture(scope="module")
def hidden():
    pair = Pair()
    names = {name for each in (pair, pair.client) for name in dir(type(each).__base__)}
    names |= {
        "endpoint",
        "connection",
        "forward",
        "links",
        "listener",
        "net",
        "reverse",
        "params",
        "url",
    }
    return {name for name in names if not name.startswith("__")} - INHERITED


def trespasses(source, hidden):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (each.name for each in node.names if each.name.startswith("midaslink"))
        elif isinstance(node, ast.ImportFrom) and (node.module or "").startswith("midaslink"):
            public = PUBLIC.get(node.module, ())
            yield from (each.name for each in node.names if each.name not in public)
        elif isinstance(node, ast.Attribute):
            private = node.attr.startswith("_") and not node.attr.startswith("__")
            if private or node.attr in hidden:
                yield node.attr
        elif isinstance(node, ast.arg) and node.arg == "monkeypatch":
            yield node.arg


def test_no_test_reaches_past_the_harness(hidden):
    files = set(Path(__file__).parent.glob("test_*.py")) - {Path(__file__)}
    found = {file.name: sorted(trespasses(file.read_text(), hidden)) for file in files}
    assert len(found) > 20
    assert {name: each for name, each in found.items() if each} == {}


@pytest.mark.parametrize(
    "source",
    [
        "import midaslink.transport.session",
        "from midaslink.transport import carriers",
        "from midaslink.apps.trials.virtual import End",
        "pair.client.connection",
        "pair.links",
        "pair._lobby",
        "def test(monkeypatch): pass",
    ],
)
def test_each_way_past_it_is_noticed(source, hidden):
    assert list(trespasses(source, hidden))
