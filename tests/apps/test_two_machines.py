"""The tutorial's recipe for two machines, as written, between two network namespaces."""

import os
import shlex
import subprocess
import sys
from contextlib import ExitStack

import pytest

from support.commands import Process
from support.docs import blocks
from support.tools import ROOT, tool

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or os.geteuid(), reason="needs root on Linux"
)

DROP = """
table inet lossy {
    chain input {
        type filter hook input priority 0
        udp dport 9000 numgen inc mod 10 == 3 counter drop
    }
}
"""
SOURCE = """
import socket, time
with socket.socket(type=socket.SOCK_DGRAM) as sock:
    for number in range(300):
        sock.sendto(b"%1316d" % number, ("127.0.0.1", 5000))
        time.sleep(0.005)
"""
SINK = """
import socket, sys
with socket.socket(type=socket.SOCK_DGRAM) as sock:
    sock.bind(("127.0.0.1", 5001))
    sock.settimeout(20)
    print("ready", file=sys.stderr, flush=True)
    numbers = [0]
    while numbers[-1] < 299:
        numbers.append(int(sock.recv(2000)))
    print(numbers[1:])
"""


def test_a_keyed_tunnel_across_a_lossy_lan(tmp_path):
    ip, nft = tool("ip"), tool("nft")
    receiver, sender = f"midaslink-r{os.getpid()}", f"midaslink-s{os.getpid()}"
    section = (ROOT / "docs/tutorial.md").read_text().split("between two machines")[1]
    keygen, serve, dial = "".join(blocks("sh", section)[:2]).splitlines()

    with ExitStack() as stack:

        def start(namespace, command):
            words = (
                command
                if isinstance(command, list)
                else [tool("midaslink"), *shlex.split(command)[1:]]
            )
            pipes = dict.fromkeys(("stdout", "stderr"), subprocess.PIPE)
            process = stack.enter_context(
                Process([ip, "netns", "exec", namespace, *words], cwd=tmp_path, text=True, **pipes)
            )
            stack.callback(process.kill)
            return process

        for name in (receiver, sender):
            if subprocess.run([ip, "netns", "add", name], check=False).returncode:
                pytest.skip("network namespaces cannot be made here")
            stack.callback(subprocess.run, [ip, "netns", "delete", name], check=True)
        for line in (
            f"-n {receiver} link add lan type veth peer name lan netns {sender}",
            f"-n {receiver} address add 192.0.2.1/24 dev lan",
            f"-n {sender} address add 192.0.2.2/24 dev lan",
            *(
                f"-n {name} link set {link} up"
                for name in (receiver, sender)
                for link in ("lo", "lan")
            ),
        ):
            subprocess.run([ip, *line.split()], check=True)
        in_receiver = [ip, "netns", "exec", receiver, nft]
        subprocess.run([*in_receiver, "-f", "-"], input=DROP, text=True, check=True)

        assert start(receiver, keygen).wait() == 0
        start(receiver, serve).listening()
        sink = start(receiver, [sys.executable, "-c", SINK])
        sink.wait_for("ready")
        start(sender, dial).wait_for("connected")
        assert start(sender, [sys.executable, "-c", SOURCE]).wait() == 0
        numbers = sink.finish(stop=None)
        rules = subprocess.check_output([*in_receiver, "list", "ruleset"], text=True)

    assert int(rules.split("packets ")[1].split()[0]) > 20
    assert numbers == sorted(set(numbers))
    assert len(numbers) >= 295, set(range(300)) - set(numbers)
