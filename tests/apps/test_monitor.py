"""`--metrics`."""

import asyncio
import re
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import pytest

from midaslink.apps.process import running
from midaslink.apps.process.monitor import MAX_SCRAPES, monitoring
from midaslink.apps.process.running import run

from support.commands import started
from support.tools import answer, eventually, fetch

OK, NOT_YET = (200, "ok\n"), (503, "it is neither listening nor connected\n")


@contextmanager
def port_of(where, caplog):
    with caplog.at_level("INFO", "midaslink"), monitoring(where):
        yield int(re.search(r":(\d+)/metrics", caplog.text)[1])


@pytest.mark.skipif(not socket.has_dualstack_ipv6(), reason="needs IPv6")
def test_an_empty_host_serves_both_ip_versions(caplog):
    with port_of(":0", caplog) as port:
        for host in ("127.0.0.1", "[::1]"):
            assert "midaslink_" in fetch(f"http://{host}:{port}/metrics")


def test_connections_over_the_limit_are_closed_until_others_end(caplog):
    with port_of("127.0.0.1:0", caplog) as port:
        with ExitStack() as stack:
            for _ in range(MAX_SCRAPES + 1):
                last = stack.enter_context(socket.create_connection(("127.0.0.1", port), 5))
            assert last.recv(1) == b""
        eventually(lambda: fetch(f"http://127.0.0.1:{port}/metrics"))


def test_an_experiment_serves_its_sessions_metrics(tmp_path):
    (tmp_path / "mine.toml").write_text("duration = '60s'\ncodes = ['none']\nchannels = ['']")
    flags = "--out", tmp_path, "--metrics", "127.0.0.1:0"
    with started("experiment", tmp_path / "mine.toml", *flags) as experiment:
        url = experiment.wait_for(r"metrics at (\S+)")[1]
        eventually(lambda: re.search('outcome="direct"} [1-9]', fetch(url)))


def test_the_checks_tell_starting_ready_stuck_and_stopping_apart(caplog, monkeypatch):
    def checks():
        return [answer(f"http://127.0.0.1:{port}/{name}") for name in ("healthz", "readyz")]

    async def main(stop):
        assert await asyncio.to_thread(checks) == [OK, NOT_YET]
        with running.health.ready():
            assert await asyncio.to_thread(checks) == [OK, OK]
            with monkeypatch.context() as patch, ThreadPoolExecutor() as thread:
                patch.setattr(running, "LIVENESS_TIMEOUT", 0.05)
                stuck = thread.submit(checks).result()  # which holds the loop up
            assert stuck == [(503, "the event loop has not answered in 50ms\n")] * 2
            assert await asyncio.to_thread(checks) == [OK, OK]
            stop.set()
            assert await asyncio.to_thread(checks) == [OK, (503, "it is stopping\n")]

    with port_of("127.0.0.1:0", caplog) as port:
        assert checks() == [OK, NOT_YET]
        run(main)
        assert checks() == [OK, NOT_YET]


def test_a_client_is_ready_only_while_it_has_a_session():
    metrics = "--metrics", "127.0.0.1:0"
    with started("recv", "udp://127.0.0.1:0") as recv:
        relaying = "--listen", "127.0.0.1:0", "--forward", recv.listening()
        with started("netem", *relaying, *metrics) as netem:
            relay = netem.wait_for(r"metrics at (\S+)metrics")[1]
            with started("send", f"udp://{netem.listening()}", *metrics) as send:
                client = send.wait_for(r"metrics at (\S+)metrics")[1]
                eventually(lambda: answer(f"{client}readyz") == OK)
                recv.finish()
                eventually(lambda: answer(f"{client}readyz") == NOT_YET)
                assert answer(f"{client}healthz") == answer(f"{relay}readyz") == OK
