"""Imports point one way, and the layers without I/O have none."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
IO = {"asyncio", "socket", "time"}


def imports(file):
    package = ("midaslink", *file.relative_to(ROOT).parent.parts)
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parents = package[: len(package) - node.level + 1] if node.level else ()
            yield from (
                ".".join(filter(None, (*parents, node.module, alias.name))) for alias in node.names
            )


def folder_of(name):
    """The folder that an imported name lives in."""
    folder = ROOT.joinpath(*name.split(".")[1:])
    while not folder.is_dir():
        folder = folder.parent
    return folder


@pytest.mark.parametrize(
    ("files", "forbidden"),
    [
        ("fec/**/*.py", {"midaslink.transport", "midaslink.apps", *IO}),
        ("transport/**/*.py", {"midaslink.apps"}),
        ("transport/session/**/*.py", {"midaslink.transport.carriers", *IO}),
        ("transport/session/sending/*.py", {"midaslink.transport.session.receiving"}),
        ("transport/session/receiving/*.py", {"midaslink.transport.session.sending"}),
        ("transport/carriers/quic/*.py", {"midaslink.transport.carriers.udp"}),
        *(
            (f"transport/{part}/**/*.py", {"midaslink.transport.aio", *IO})
            for part in ("session", "bonding", "carriers", "inputs", "netem")
        ),
    ],
)
def test_imports(files, forbidden):
    on_sockets = ROOT / "transport/netem/relay.py"
    names = {name for file in ROOT.glob(files) if file != on_sockets for name in imports(file)}
    assert names
    assert not [name for name in names for bad in forbidden if f"{name}.".startswith(f"{bad}.")]


def test_no_folders_of_the_transport_import_each_other():
    """Not through a third folder either, and a folder and one inside it count as two."""
    needs = {}
    for file in ROOT.glob("transport/**/*.py"):
        folders = {folder_of(name) for name in imports(file) if name.startswith("midaslink.")}
        needs.setdefault(file.parent, set()).update(folders - {file.parent})
    assert ROOT / "transport/session/wire" in needs[ROOT / "transport/session"]
    TopologicalSorter(needs).prepare()  # raises CycleError, which names the circle


def test_no_file_lies_loose_at_the_top_of_the_transport():
    assert [file.name for file in ROOT.glob("transport/*.py")] == ["__init__.py"]
