"""`--metrics`."""

import re
import socket
from contextlib import ExitStack, contextmanager

import pytest

from midaslink.apps.watching.monitor import MAX_SCRAPES, monitoring

from support.commands import started
from support.tools import eventually, fetch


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
