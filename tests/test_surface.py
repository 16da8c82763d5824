"""What programs may rely on. A new name must be added to the golden file, and none may leave it."""

import asyncio
import inspect
from collections import defaultdict
from dataclasses import asdict, fields, is_dataclass

import click

from midaslink import fec, transport
from midaslink.apps.main import cli
from midaslink.apps.reports.remedies import Remedy
from midaslink.transport.connection.statistics.counters import Totals
from midaslink.transport.metrics.collector import METRICS, PREFIX

from support.commands import run_json, started
from support.golden import golden

PROTOCOLS = ("__aenter__", "__aiter__")


MADE_BY_THE_LIBRARY = (
    fec.Code,
    transport.Server,
    transport.Session,
    transport.Stats,
    transport.PathStats,
    Totals,
)
"""Their constructors are internal."""


def is_public(argument):
    return argument != "self" and argument[0] != "_"


def signature(function):
    """As it is written, without the types."""
    given = inspect.signature(function).parameters.values()
    bare = [each.replace(annotation=each.empty) for each in given if is_public(each.name)]
    return "async " * inspect.iscoroutinefunction(function) + str(inspect.Signature(bare))


def members(item):
    if inspect.isroutine(item):
        return signature(item)
    if issubclass(item, Exception):
        own = sorted(vars(item("message")))
        return {"bases": [base.__name__ for base in item.__mro__[1:-2]], "attributes": own}
    names = {name for name in dir(item) if name[0] != "_" or name in PROTOCOLS}
    names |= {field.name for field in (fields(item) if is_dataclass(item) else ())}
    found = {name: getattr(item, name, None) for name in sorted(names)}
    shown = {
        name: signature(each) if inspect.isfunction(each) and name[0] != "_" else ""
        for name, each in found.items()
    }
    return shown if item in MADE_BY_THE_LIBRARY else {"__init__": signature(item), **shown}


def flags(command, name=""):
    """With the number of positional arguments, whose names no user sees."""
    if isinstance(command, click.Group):
        for each in command.list_commands(None):
            yield from flags(command.get_command(None, each), f"{name} {each}".strip())
        return
    options = [each for each in command.params if isinstance(each, click.Option)]
    arguments = [
        "any number of arguments"
        if each.nargs < 0
        else "an argument"
        if each.required
        else "an optional argument"
        for each in command.params
        if each not in options
    ]
    yield name, arguments + sorted(word for each in options for word in each.opts)


def keys(document):
    [first, *_] = document.get("results") or [document.get("forward", {})]
    [path, *_] = first.get("paths", [{}])
    nested = [*(f"*.{key}" for key in first), *(f"*.paths.*.{key}" for key in path)]
    return sorted([*document, *nested])


def json_keys(folder):
    (folder / "trace").write_text("0" * 50 + "1")
    with (
        started("recv", "udp://127.0.0.1:0", "--once") as recv,
        started("netem", "--listen", "127.0.0.1:0", "--forward", recv.listening()) as netem,
    ):
        sent = run_json("send", f"udp://{netem.listening()}", "--count", 1)
        documents = {"send": sent, "recv": recv.finish(stop=None), "netem": netem.finish()}
    with (
        started("tunnel", "server", "udp://127.0.0.1:0", "--forward", "127.0.0.1:9") as server,
        started(
            "tunnel", "client", (url := f"udp://{server.listening()}"), "--listen", "127.0.0.1:0"
        ) as client,
    ):
        client.wait_for("connected")
        probed = run_json("probe", url, "--duration", "2s", "--rate", "50kbit")
        documents |= {"tunnel client": client.finish(), "tunnel server": server.finish()}
    documents |= {
        "probe": probed,
        "probe's paths": probed["paths"][0],
        "probe's settings": probed["set"],
        "a remedy": asdict(Remedy("", 0, "")),
        "demo": run_json("demo", "--code", "none", "--duration", "10ms"),
        "code": run_json("code", "ms:B=2,T=3", "--pattern", 0),
        "simulate": run_json("simulate", "--code", "none", "--netem", "loss 1%", "--packets", 99),
        "plan": run_json("plan", folder / "trace", "--trace-interval", "10ms"),
    }
    return {name: keys(document) for name, document in documents.items()}


async def label_values():
    """Of every label whose values are fixed, as a scrape shows them once a session has opened."""
    collector, values = transport.Collector(), defaultdict(set)
    async with (
        await transport.serve(lambda session: session.recv(), "udp://127.0.0.1:0") as server,
        transport.inject(server.url.removeprefix("udp://"), "", metrics=collector) as address,
        transport.connect(f"udp://{address}", via=["127.0.0.1"], metrics=collector),
    ):
        for sample in (each for family in collector.collect() for each in family.samples):
            for label in sample.labels.keys() - {"code", "le", "path"}:
                values[label].add(sample.labels[label])
    return {label: sorted(values[label]) for label in sorted(values)}


def test_the_public_surface(tmp_path):
    ours = {
        "python": {
            f"{module.__name__}.{name}": members(getattr(module, name))
            for module in (fec, transport)
            for name in module.__all__
        }
        | {"midaslink.transport.Stats.peer": members(Totals)},
        "flags": dict(flags(cli)),
        "json": json_keys(tmp_path),
        "metrics": {PREFIX + name: [each.kind, *each.labels] for name, each in METRICS.items()},
        "labels": asyncio.run(label_values()),
    }
    assert ours == golden("surface", ours)
