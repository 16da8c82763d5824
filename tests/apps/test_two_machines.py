"""The tutorial's recipe for two machines, as written, between two network namespaces."""

import shlex
import sys

from support.docs import blocks
from support.namespaces import Machine, needs_root
from support.tools import ROOT, tool

pytestmark = needs_root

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
    section = (ROOT / "docs/tutorial.md").read_text().split("between two machines")[1]
    keygen, serve, dial = (
        [tool("midaslink"), *shlex.split(line)[1:]]
        for line in "".join(blocks("sh", section)[:2]).splitlines()
    )

    with Machine("receiver", tmp_path) as receiver, Machine("sender", tmp_path) as sender:
        receiver.ip(f"link add lan type veth peer name lan netns {sender.name}")
        receiver.ip("address add 192.0.2.1/24 dev lan", "link set lan up")
        sender.ip("address add 192.0.2.2/24 dev lan", "link set lan up")
        receiver.run(tool("nft"), "-f", "-", input=DROP)

        assert receiver.start(*keygen).wait() == 0
        receiver.start(*serve).listening()
        sink = receiver.start(sys.executable, "-c", SINK)
        sink.wait_for("ready")
        sender.start(*dial).wait_for("connected")
        assert sender.start(sys.executable, "-c", SOURCE).wait() == 0
        numbers = sink.finish(stop=None)
        rules = receiver.run(tool("nft"), "list", "ruleset")

    assert int(rules.split("packets ")[1].split()[0]) > 20
    assert numbers == sorted(set(numbers))
    assert len(numbers) >= 295, set(range(300)) - set(numbers)
