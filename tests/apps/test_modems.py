"""Bonding over real interfaces: a client with several modems, in network namespaces."""

import re
import sys
import time

import pytest

from support.commands import COMMAND, run
from support.namespaces import Machine, needs_root
from support.tools import eventually, tool
from support.video import FFMPEG, decode_errors

pytestmark = needs_root

SERVER = "203.0.113.1"
"""On no link's subnet, so that only default routes lead there."""

KEYED = "--key-file", "key", "--json"
PATIENT = "--deadline", "500ms"
"""So that a busy machine does not decide the result."""

SCRAPE = """
import socket
with socket.create_connection(("127.0.0.1", 9100)) as sock:
    sock.sendall(b"GET /metrics HTTP/1.0\\r\\n\\r\\n")
    print(sock.makefile().read())
"""
SINK = """
import socket, sys
with socket.socket(type=socket.SOCK_DGRAM) as sock, open("received.ts", "wb", 0) as file:
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
    sock.bind(("127.0.0.1", 5001))
    sock.settimeout(60)
    print("ready", file=sys.stderr, flush=True)
    while True:
        file.write(sock.recv(2000))
"""


class Field:
    """A client whose links are set up as DHCP would: a default route each, and no rules."""

    def __init__(self, client, server):
        self.client, self.server, self._places = client, server, {}
        server.ip(f"address add {SERVER}/32 dev lo")
        server.sysctl("ipv4.conf.all.arp_ignore", 1)  # as a gateway, it answers only for itself
        client.sysctl("ipv4.conf.all.rp_filter", 2)

    def plug_in(self, link):
        place = self._places[link] = len(self._places) + 1
        self.client.ip(f"link add {link} type veth peer name {link} netns {self.server.name}")
        self.server.ip(f"address add 10.0.{place}.1/24 dev {link}", f"link set {link} up")
        self.lease(link, 2)

    def lease(self, link, host):
        self.client.ip(
            f"-4 address flush dev {link}",
            f"address add 10.0.{self._places[link]}.{host}/24 dev {link}",
        )
        self.bring_up(link)

    def bring_up(self, link):
        place = self._places[link]
        route = f"route replace default via 10.0.{place}.1 dev {link} metric {100 * place}"
        self.client.ip(f"link set {link} up", route)

    def take_down(self, link):
        self.client.ip(f"link set {link} down")

    def traffic(self, links, seconds):
        """The bytes that leave through each link in this time, as the system counts them."""
        before = {link: self.client.bytes_sent(link) for link in links}
        time.sleep(seconds)
        return {link: self.client.bytes_sent(link) - before[link] for link in links}

    def paths(self, *states):
        """How many the client's metrics show in these states."""
        metrics = self.client.run(sys.executable, "-S", "-c", SCRAPE)
        return len(re.findall(rf'midaslink_paths{{.*state="({"|".join(states)})"}} 1', metrics))

    def wait_for_paths(self, count):
        eventually(lambda: self.paths("active", "idle") == count, 10)


@pytest.fixture
def field(tmp_path):
    assert run("keygen", tmp_path / "key").returncode == 0
    with Machine("field", tmp_path) as client, Machine("studio", tmp_path) as server:
        yield Field(client, server)


def test_live_video_survives_the_loss_of_each_link_and_a_new_address(field, tmp_path):
    tool("ffmpeg")
    links, video_a_second = ["eth0", "wwan0", "wwan1"], 1e6 / 8
    for link in links:
        field.plug_in(link)
    field.server.start(sys.executable, "-c", SINK).wait_for("ready")
    forward = "udp://:9000", "--forward", "127.0.0.1:5001"
    server = field.server.start(*COMMAND, "tunnel", "server", *forward, *KEYED)
    server.listening()
    client = field.client.start(
        *(*COMMAND, "tunnel", "client", f"udp://{SERVER}:9000", "--via", "eth0", "--via", "wwan*"),
        *("--listen", "127.0.0.1:5000", "--metrics", "127.0.0.1:9100", *PATIENT, *KEYED),
    )
    client.wait_for("connected")
    field.wait_for_paths(3)
    camera = field.client.start(
        *(*FFMPEG, "-re", "-f", "lavfi", "-i", "testsrc2=size=320x180:rate=30", "-t", 120),
        *("-c:v", "libx264", "-preset", "ultrafast", "-tune", "zerolatency", "-b:v", "1M"),
        *("-map", 0, "-f", "tee", "[f=mpegts]sent.ts|[f=mpegts]udp://127.0.0.1:5000?pkt_size=1316"),
    )
    eventually((tmp_path / "received.ts").read_bytes)

    def busiest(among):
        traffic = field.traffic(among, 0.3)
        return max(among, key=traffic.get)

    spared = list(links)
    while spared:
        spared.remove(link := busiest(spared))
        field.take_down(link)
        assert sum(field.traffic(links, 5).values()) > 4 * video_a_second
        assert field.paths("down") == 1
        field.bring_up(link)
        field.wait_for_paths(3)

    field.lease(busiest(links), 77)
    time.sleep(1)
    for link in links:  # each is back, and can carry it all
        field.wait_for_paths(3)
        others = [each for each in links if each != link]
        for each in others:
            field.take_down(each)
        assert field.traffic([link], 1.5)[link] > video_a_second / 2
        for each in others:
            field.bring_up(each)

    camera.terminate()
    camera.wait(10)
    ours, theirs = client.finish()["results"], server.finish()["results"]
    received = (tmp_path / "received.ts").read_bytes()
    assert [each["lost"] for each in ours] == [0, 0]  # one session, both ways
    assert received == (tmp_path / "sent.ts").read_bytes()
    assert not decode_errors(received)
    assert [path["name"] for path in ours[0]["paths"]] == links
    assert all(path["received_bytes"] > video_a_second / 2 for path in theirs[0]["paths"])
    assert sum(".77:" in path["name"] for path in theirs[0]["paths"]) == 1


def as_nobody():
    """It may read this checkout wherever that is, and has no other privilege."""
    reading = [f"--{kind}-caps=+dac_read_search" for kind in ("inh", "ambient")]
    return tool("setpriv"), "--reuid=65534", "--regid=65534", "--clear-groups", *reading


def start_stream(field, carrier, *flags):
    recv = field.server.start(*COMMAND, "recv", f"{carrier}://:9000", "--once", *KEYED)
    pin = recv.wait_for(r"--pin \S+")[0].split() if carrier == "quic" else ()
    recv.listening()
    send = field.client.start(
        *(*as_nobody(), *COMMAND, "send", f"{carrier}://{SERVER}:9000", *flags, *pin),
        *("--metrics", "127.0.0.1:9100", *PATIENT, *KEYED),
    )
    send.wait_for("connected")
    return send, recv


@pytest.mark.parametrize("carrier", ["udp", "quic"])
def test_a_modem_that_is_plugged_in_takes_over_from_one_that_is_pulled_out(field, carrier):
    field.plug_in("wwan0")
    send, recv = start_stream(field, carrier, "--via", "wwan*")
    field.plug_in("wwan1")
    send.wait_for("path wwan1 has appeared")
    field.wait_for_paths(2)
    field.client.ip("link delete wwan0")
    send.wait_for("path wwan0 is gone")
    assert field.traffic(["wwan1"], 1)["wwan1"] > 50 * 600

    [result] = send.finish()["results"]
    assert (result["lost"], result["agreed"], recv.finish(stop=None)["wrong"]) == (0, True, 0)
    first, second = result["paths"]
    assert (first["name"], first["state"], second["name"]) == ("wwan0", "down", "wwan1")


@pytest.mark.parametrize("carrier", ["udp", "quic"])
def test_a_ninth_modem_is_refused_until_there_is_room(field, carrier):
    for number in range(8):
        field.plug_in(f"wwan{number}")
    send, _ = start_stream(field, carrier, "--via", "wwan*")
    field.wait_for_paths(8)
    field.plug_in("wwan8")
    send.wait_for("wwan8 is not used: a session has (at most )?8 paths")
    field.client.ip("link delete wwan3")
    send.wait_for("path wwan8 has appeared")
    field.wait_for_paths(8)

    [result] = send.finish()["results"]
    assert [path["name"][-1] for path in result["paths"]] == list("01284567")
    assert result["lost"] == 0, result["remedies"]


@pytest.mark.parametrize("carrier", ["udp", "quic"])
def test_a_local_address_leads_through_its_own_link_and_not_the_best_route(field, carrier):
    field.plug_in("eth0")
    field.plug_in("wwan0")
    send, recv = start_stream(field, carrier, "--via", "10.0.2.2")
    traffic = field.traffic(["eth0", "wwan0"], 1)
    assert traffic["eth0"] < 5 * 600 < 50 * 600 < traffic["wwan0"]
    assert send.finish()["results"][0]["lost"] == 0
    assert recv.finish(stop=None)["results"][0]["peer"].startswith("10.0.2.2:")
