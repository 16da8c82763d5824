"""Imports point one way, and the layers without I/O have none."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
IO = {"asyncio", "socket", "time"}


def imports(folder):
    for file in ROOT.glob(folder if folder.endswith(".py") else f"{folder}/**/*.py"):
        package = ("midaslink", *file.relative_to(ROOT).parent.parts)
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                parents = package[: len(package) - node.level + 1] if node.level else ()
                yield from (
                    ".".join(filter(None, (*parents, node.module, alias.name)))
                    for alias in node.names
                )


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("fec", {"midaslink.transport", "midaslink.apps", *IO}),
        ("transport", {"midaslink.apps"}),
        ("transport/protocol", {"midaslink.transport.aio", "midaslink.transport.udp", *IO}),
        ("transport/quic", {"midaslink.transport.aio", "midaslink.transport.udp", *IO}),
        *(
            (f"transport/{part}", {"midaslink.transport.aio", *IO})
            for part in ("udp", "adapt", "netem", "traces", "address.py")
        ),
    ],
)
def test_imports(folder, forbidden):
    names = set(imports(folder))
    assert names
    assert not [name for name in names for bad in forbidden if f"{name}.".startswith(f"{bad}.")]
