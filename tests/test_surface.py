"""What programs may rely on. A new name must be added to the golden file, and none may leave it."""

import inspect
from dataclasses import fields, is_dataclass

import click

from midaslink import fec, transport
from midaslink.apps.main import cli
from midaslink.transport.metrics.catalogue import METRICS, PREFIX

from support.commands import run_json, started
from support.golden import golden


def parameters(function):
    shown = (
        each.name + ("" if each.default is each.empty else f"={each.default!r}")
        for each in inspect.signature(function).parameters.values()
    )
    return [each for each in shown if each != "self"]


def members(item):
    if inspect.isroutine(item):
        return parameters(item)
    if not inspect.isclass(item):
        return []
    if issubclass(item, Exception):
        return [base.__name__ for base in item.__mro__[1:-2]]
    names = {name for name in dir(item) if name[0] != "_"}
    return sorted(names | {field.name for field in (fields(item) if is_dataclass(item) else ())})


def flags(command, name=""):
    if isinstance(command, click.Group):
        for each in command.list_commands(None):
            yield from flags(command.get_command(None, each), f"{name} {each}".strip())
    else:
        yield name, sorted(word for parameter in command.params for word in parameter.opts)


def keys(document):
    [first, *_] = document.get("results") or [document.get("forward", {})]
    return sorted([*document, *(f"*.{key}" for key in first)])


def json_keys(folder):
    (folder / "trace").write_text("0" * 50 + "1")
    with (
        started("recv", "udp://127.0.0.1:0", "--once") as recv,
        started("netem", "--listen", "127.0.0.1:0", "--forward", recv.listening()) as netem,
    ):
        sent = run_json("send", f"udp://{netem.listening()}", "--count", 1)
        documents = {"send": sent, "recv": recv.finish(stop=None), "netem": netem.finish()}
    documents |= {
        "demo": run_json("demo", "--code", "none", "--duration", "10ms"),
        "code": run_json("code", "ms:B=2,T=3", "--pattern", 0),
        "simulate": run_json("simulate", "--code", "none", "--netem", "loss 1%", "--packets", 99),
        "plan": run_json("plan", folder / "trace", "--trace-interval", "10ms"),
    }
    return {name: keys(document) for name, document in documents.items()}


def test_the_public_surface(tmp_path):
    ours = {
        "python": {
            f"{module.__name__}.{name}": members(getattr(module, name))
            for module in (fec, transport)
            for name in module.__all__
        },
        "flags": dict(flags(cli)),
        "json": json_keys(tmp_path),
        "metrics": {PREFIX + name: [each.kind, *each.labels] for name, each in METRICS.items()},
    }
    assert ours == golden("surface", ours)
