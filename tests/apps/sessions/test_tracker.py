"""What `send`, `recv` and the tunnel show of each path."""

import asyncio
import os
import pty
import re
import signal
import subprocess
import sys
from contextlib import AsyncExitStack

import pytest
from rich.console import Console

from midaslink.apps.reports.results import paths_table
from midaslink.apps.sessions.tracker import MAX_PATHS_SHOWN
from midaslink.transport import connect
from midaslink.transport.connection.statistics.counters import PathCounters

from support.commands import COMMAND, run, run_json, started

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs all of 127.0.0.0/8")

ANY = "127.0.0.1:0"
EIGHT = [f"127.0.0.{host}" for host in range(1, 9)]
TERMINAL = {"COLUMNS": "80", "LINES": "50", "TERM": "xterm", "NO_COLOR": "1"}


def test_the_json_of_both_ends_has_each_paths_figures():
    with (
        started("recv", f"udp://{ANY}", "--once") as recv,
        started(
            "netem",
            "--listen",
            ANY,
            "--forward",
            (direct := recv.listening()),
            "delay 9ms loss 10%",
        ) as netem,
    ):
        urls = f"udp://{netem.listening()}", "--path", f"udp://{direct}?backup"
        [ours] = run_json("send", *urls, "--duration", "2s")["results"]
        [theirs] = recv.finish(stop=None)["results"]
    for lossy, backup in (ours["paths"], theirs["paths"]):
        assert [(path["number"], path["backup"]) for path in (lossy, backup)] == [
            (1, False),
            (2, True),
        ]
        assert lossy["loss"] > backup["loss"] == 0
        assert lossy["rtt"] >= 0.009
        assert lossy["share"] + backup["share"] == pytest.approx(1, abs=0.001)
        assert lossy["rate"] / backup["rate"] == pytest.approx(
            lossy["share"] / backup["share"], 0.05
        )
    assert ours["paths"][1]["name"] == direct


def test_both_ends_of_a_tunnel_list_the_paths_with_each_direction():
    with started("tunnel", "server", f"udp://{ANY}", "--forward", "127.0.0.1:9") as server:
        flags = f"udp://{server.listening()}", "--via", "127.0.0.2", "--listen", ANY
        with started("tunnel", "client", *flags) as client:
            client.wait_for("connected")
            results = client.finish()["results"] + server.finish()["results"]
    names = [path["name"].split(":")[0] for result in results for path in result["paths"]]
    assert names == ["127.0.0.2"] * 4


def test_only_a_bonded_sessions_summary_has_paths_and_it_marks_backups():
    with started("recv", f"udp://{ANY}") as recv:
        url = f"udp://{recv.listening()}"
        plain = run("send", url, "--count", 5).stdout
        bonded = run("send", url, "--path", f"{url}?via=127.0.0.2&backup", "--count", 50).stdout
    assert plain.splitlines()[-1].startswith("to 1")
    assert re.search(r"path +state +rtt ms +loss +Mbit/s +share", bonded)
    assert re.search(r"2 127.0.0.2 \(backup\) +(idle|active) +[\d.]+ +0.00% +[\d.]+ +\d+%", bonded)


def test_the_longest_ipv6_address_keeps_to_one_row_of_80_columns():
    host = "[2001:db8:aaaa:bbbb:1111:2222:3333:4444]"
    path = PathCounters(f"{host}:65535", rate=1e8).stats(7, "active", 1.5, None, 0)
    with (screen := Console(width=80)).capture() as shown:
        screen.print(paths_table([("12:", [path])]))
    assert shown.get().splitlines()[-1].split()[:4] == ["12:", "8", host, "active"]


async def shown_by_a_busy_server(reading, writing, last_words):
    """What `recv` writes to this stderr, once three clients have eight paths each."""
    seen = ""

    async def read_until(pattern):
        nonlocal seen
        while not (match := re.search(pattern, seen, re.DOTALL)):
            seen += (await asyncio.to_thread(os.read, reading, 1 << 16)).decode(errors="replace")
        return match

    async with AsyncExitStack() as stack:
        stack.callback(os.close, reading)
        command = [*COMMAND, "recv", f"udp://{ANY}"]
        recv = stack.enter_context(
            subprocess.Popen(
                command, stdout=subprocess.DEVNULL, stderr=writing, env=os.environ | TERMINAL
            )
        )
        os.close(writing)
        stack.callback(recv.send_signal, signal.SIGINT)
        url = (await read_until(r"(udp://\S+:\d+)\s"))[1]
        for _ in range(3):
            await stack.enter_async_context(connect(url, via=EIGHT))
        return (await read_until(last_words))[1]


async def test_the_lines_of_a_busy_server_count_the_paths_that_they_leave_out():
    text = await shown_by_a_busy_server(*os.pipe(), r"(from .*?\(paths: 8 idle\))")
    rows = re.findall(
        r"  path \d 127\S+: state idle, rtt ms \S+, loss \S+, Mbit/s \S+, share \d+%", text
    )
    assert len(rows) == MAX_PATHS_SHOWN


async def test_the_live_table_of_a_busy_server_is_bounded_and_fits_80_columns():
    text = await shown_by_a_busy_server(*pty.openpty(), r"\(paths: 8 idle\)(.*?)\x1b\[2K")
    lines = re.sub(r"\x1b\[[\d;?]*\w", "", text).splitlines()
    rows = [line for line in lines if re.search(r"\d 127\S+ +idle +\S+ +\S+% +\S+ +\d+%", line)]
    assert len(rows) == MAX_PATHS_SHOWN
    assert max(map(len, lines)) <= 80
