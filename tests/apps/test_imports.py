"""A running tunnel has loaded only what it uses: boards start slowly, and have little memory."""

import re
import socket
import subprocess
from contextlib import ExitStack

import pytest

from midaslink import transport
from midaslink.transport.netem.relay import inject

from support.commands import COMMAND
from support.tools import eventually

UNUSED = (
    *("aioquic", "charset_normalizer", "dpkt", "ifaddr", "multiprocessing", "prometheus_client"),
    *("rich", "midaslink.fec.simulation", "midaslink.transport.recording.reading"),
    *(f"midaslink.transport.netem.{part}" for part in ("grammar", "relay", "settings")),
    "midaslink.transport.traces",
)


def test_both_ends_of_a_tunnel_carry_a_datagram_without_the_rest(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPROFILEIMPORTTIME", "1")
    monkeypatch.delenv("FORCE_COLOR", raising=False)

    def start(role, *words):
        """The port that it first listens on."""
        with (log := tmp_path / role).open("w") as stderr:
            end = subprocess.Popen([*COMMAND, "tunnel", role, *words], stderr=stderr)
        stack.callback(stack.enter_context(end).kill)
        return int(eventually(lambda: re.search(r"listening on \S+:(\d+)", log.read_text()))[1])

    with ExitStack() as stack:
        program = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        program.bind(("127.0.0.1", 0))
        program.settimeout(0.2)
        sink = f"127.0.0.1:{program.getsockname()[1]}"
        port = start("server", "udp://127.0.0.1:0", "--forward", sink)
        port = start("client", f"udp://127.0.0.1:{port}", "--listen", "127.0.0.1:0")
        eventually(lambda: program.sendto(b"hi", ("127.0.0.1", port)) and program.recv(9) == b"hi")

    for role in ("server", "client"):
        loaded = re.findall(r"^import time:.*\| +(\S+)$", (tmp_path / role).read_text(), re.M)
        assert "midaslink.transport.tunnel.tunnel" in loaded
        assert [name for name in UNUSED if name in loaded] == []


def test_the_injector_is_still_a_name_of_the_transport():
    assert transport.inject is inject
    assert "inject" in dir(transport)
    with pytest.raises(AttributeError, match="no attribute 'reject'"):
        transport.reject  # noqa: B018
