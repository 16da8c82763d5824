"""The manual's recipes, run from its own text on machines that are network namespaces.

Addresses and ports stay as written, and the link between the ends loses packets.
`adapted` has what is changed in a command.
"""

import os
import re
import signal
import sys
from collections import defaultdict
from contextlib import ExitStack, suppress
from itertools import count
from pathlib import Path

import pytest

from midaslink.apps.commands.keygen import write_secret
from midaslink.transport.endpoint.keys import new_key_text

from support.docs import blocks
from support.gstreamer import need_bindings, need_gstreamer
from support.namespaces import Machine, needs_root
from support.tools import ROOT, eventually, tool

pytestmark = needs_root

FRAMES, WIDTH, HEIGHT = 30, 320, 180

ONLY_REPLIES = "iifname eth0 meta l4proto udp ct state new drop"
"""What a NAT does to those behind it."""

HEARTBEAT = "fd090000000101000000000000000203510403e71e"
ARM = "fd20000000ffbe4c00000000803f000000000000000000000000000000000000000000000000900101019e4e"
"""MAVLink 2, as pymavlink packs a quadrotor's heartbeat and the command to arm it."""

SENDER_REPORT, RECEIVER_REPORT = "80c8000600000001" + "00" * 20, "80c9000100000002"

ASKER = """
import json, select, socket, sys
port, question = sys.argv[1:]
with socket.socket(type=socket.SOCK_DGRAM) as sock:
    for _ in range(400):
        sock.sendto(bytes.fromhex(question), ("127.0.0.1", int(port)))
        if select.select([sock], [], [], 0.1)[0]:
            print(json.dumps(sock.recv(2000).hex()))
            break
"""
ANSWERER = """
import socket, sys
port, question, answer = sys.argv[1:]
with socket.socket(type=socket.SOCK_DGRAM) as sock:
    sock.bind(("127.0.0.1", int(port)))
    sock.settimeout(40)
    while (heard := sock.recvfrom(2000))[0].hex() != question:
        pass
    sock.sendto(bytes.fromhex(answer), heard[1])
"""


def section(title, page="recipes"):
    return (ROOT / f"docs/{page}.md").read_text().split(f"\n## {title}\n")[1].split("\n## ")[0]


def by_machine(block):
    """The lines under each comment such as "# On the sender"."""
    _, *parts = re.split(r"^# On (?:the|each) (\w+).*\n", block, flags=re.MULTILINE)
    return {
        name: text.strip().splitlines() for name, text in zip(parts[::2], parts[1::2], strict=True)
    }


def adapted(line, file):
    """A player writes some frames to the file. Video is small, and sources end.

    The deadline is long, since a busy machine may leave a process waiting for most of a short one.
    """
    small = f"width={WIDTH},height={HEIGHT}"
    for pattern, replacement in {
        r"ffplay -fflags nobuffer(.*) (\S+)$": r"ffmpeg -nostdin -v error -analyzeduration 100k\1"
        rf" -i \2 -frames:v {FRAMES} -vsync passthrough -f rawvideo {file}",
        "autovideosink": f"identity eos-after={FRAMES + 2} ! filesink location={file}",
        "ffmpeg -re": "ffmpeg -nostdin -v error -re -t 60",
        "size=1280x720": f"size={WIDTH}x{HEIGHT}",
        "width=1280,height=720": small,
        "videotestsrc": "videotestsrc num-buffers=1800",
        r"examples/\S+": rf"{ROOT}/\g<0> --source "
        f"'videotestsrc num-buffers=1800 is-live=true ! video/x-raw,{small}'",
        "--deadline 200ms --burst 50ms": "--burst 250ms",  # the same share of the new deadline
        r" --deadline \S+": "",
        r"tunnel client \S+": r"\g<0> --deadline 1s",
    }.items():
        line = re.sub(pattern, replacement, line)
    return line


class Host(Machine):
    def __init__(self, name, folder):
        super().__init__(name, folder)
        self.picture = folder / f"{name}.yuv"

    def type(self, line):
        """As in a terminal, so a pipeline's processes end together."""
        path = os.pathsep.join([str(Path(tool("midaslink")).parent), os.environ["PATH"]])
        shell = "bash", "-c", adapted(line, self.picture)
        process = self.start(tool("setsid"), "env", f"PATH={path}", *shell)
        self.callback(self._end, process)
        return process

    def ask(self, port, question):
        return self.start(sys.executable, "-c", ASKER, port, question).finish(stop=None)

    def answer(self, port, question, answer):
        return self.start(sys.executable, "-c", ANSWERER, port, question, answer)

    def watch(self, name, rule, hook="input"):
        chain = f"chain only {{ type filter hook {hook} priority 0; {rule}; }}"
        self.run(tool("nft"), "-f", "-", input=f"table inet {name} {{\n{chain}\n}}\n")

    def counted(self, name):
        listed = self.run(tool("nft"), "list", "table", "inet", name)
        return int(re.search(r"packets (\d+)", listed)[1])

    def has_bound(self, port):
        return self.run(tool("ss"), "-Huan", f"sport = {port}")

    @staticmethod
    def _end(process):
        if process.returncode is None:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


class Network(ExitStack):
    """Hosts on one switch, of which the first is 192.0.2.1. They share a folder, and so the key."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self._numbers, self._hosts = folder, count(1), defaultdict(list)
        self._on_the_switch = []
        write_secret(folder / "midaslink.key", new_key_text())

    def host(self, role, behind=None, loses_one_in=25):
        """It gets the commands of that role. `behind` puts it on another host's eth1 instead."""
        number = next(self._numbers)
        host = self.enter_context(Host(f"{role}{number}-", self.folder))
        self._hosts[role].append(host)
        if behind:
            host.ip(f"link add eth0 type veth peer name eth1 netns {behind.name}")
            behind.ip("address add 198.51.100.1/24 dev eth1", "link set eth1 up")
            host.ip("address add 198.51.100.2/24 dev eth0")
        else:
            if not self._on_the_switch:
                self._switch = self.enter_context(Machine("switch", self.folder))
                self._switch.ip("link add lan up type bridge mcast_snooping 0")
            host.ip(f"link add eth0 type veth peer name port{number} netns {self._switch.name}")
            self._switch.ip(f"link set port{number} master lan up")
            host.ip(f"address add 192.0.2.{number}/24 dev eth0")
            chosen = f"numgen inc mod {loses_one_in} == 15"
            host.watch("lossy", f"iifname eth0 meta l4proto udp {chosen} counter drop")
            self._on_the_switch.append(host)
        host.ip("link set eth0 up", "route add default dev eth0")
        return host

    def start(self, commands, pattern):
        """Each line that matches, on each host that it is for. The lines are then used up."""
        processes = []
        for role, lines in commands.items():
            for line in [each for each in lines if re.search(pattern, each)]:
                lines.remove(line)
                assert self._hosts[role], f"no host is the {role}"
                processes += [(host, host.type(line), line) for host in self._hosts[role]]
        return processes

    def connect(self, commands):
        """Starts the ends of the tunnel, except those in a pipeline."""
        servers = self.start(commands, r"^midaslink tunnel server [^|]*$")
        for _, server, _ in servers:
            server.listening()  # a one-way receiver that came second would miss the first frames
        clients = self.start(commands, "^midaslink tunnel client")
        for _, client, _ in clients:
            client.wait_for("connected|sending")
        return [process for _, process, _ in servers + clients]

    def play(self, commands, port=5001):
        """Runs the whole recipe. Every player must decode its frames, and complain of nothing."""
        tool("ffmpeg")
        players = self.start(commands, "ffplay|autovideosink")
        self.connect(commands)
        for host, _, _ in players:
            eventually(lambda host=host: host.has_bound(port))
        self.start(commands, "")
        assert players
        for host, player, _ in players:
            self._judge(host, player)
        assert any(host.counted("lossy") for host in self._on_the_switch)

    def _judge(self, host, player):
        errors = player.communicate(timeout=60)[1]
        assert player.returncode == 0, errors
        assert not re.search(r"@ 0x|(?i:error|warning)", errors), errors[:1000]
        video, size = host.picture.read_bytes(), WIDTH * HEIGHT * 3 // 2
        different = {video[start : start + size] for start in range(0, len(video), size)}
        assert len(different) >= FRAMES


@pytest.fixture
def network(tmp_path):
    with Network(tmp_path) as made:
        yield made


def recipe(title):
    [block] = blocks("sh", section(title))
    return by_machine(block)


def with_programs(commands, player="receiver", encoder="sender"):
    """A recipe that shows no player and encoder has those of the first."""
    first = recipe("ffmpeg over UDP")
    commands[player].append(first["receiver"][1])
    commands[encoder].append(first["sender"][1])
    return commands


def two_ends(network):
    return network.host("receiver"), network.host("sender")


def test_ffmpeg_over_udp(network):
    two_ends(network)
    network.play(recipe("ffmpeg over UDP"))


def test_ffmpeg_through_pipes(network):
    two_ends(network)
    network.play(recipe("ffmpeg through pipes"), port=9000)


def test_gstreamer(network):
    need_gstreamer("openh264dec")
    two_ends(network)
    commands = recipe("GStreamer")
    for role, (tunnel, _) in recipe("ffmpeg over UDP").items():
        commands[role].append(tunnel)
    network.play(commands)


def test_an_encoder_that_follows_the_link(network):
    need_bindings()
    _, sender = two_ends(network)
    sender.watch("status", "udp dport 7000 counter")
    network.play(recipe("ffmpeg over UDP") | recipe("An encoder that follows the link"))
    assert sender.has_bound(7000)
    assert sender.counted("status")


def test_rtp_with_rtcp_both_ways(network):
    receiver, sender = two_ends(network)
    [description] = blocks("text", section("RTP with RTCP"))
    (network.folder / "video.sdp").write_text(description)
    receiver.watch("sender_reports", "udp dport 5005 @th,72,8 200 counter")  # the packet type
    network.play(recipe("RTP with RTCP"), port=5005)
    eventually(lambda: receiver.counted("sender_reports"))

    # ffmpeg sends no reports as a receiver, so a script stands in for one that does.
    receiver.answer(5005, SENDER_REPORT, RECEIVER_REPORT)
    assert sender.ask(5001, SENDER_REPORT) == RECEIVER_REPORT


def test_mavlink_beside_video(network):
    ground, vehicle = network.host("ground"), network.host("vehicle")
    network.play(with_programs(recipe("MAVLink telemetry beside video"), "ground", "vehicle"))
    ground.answer(14550, HEARTBEAT, ARM)
    assert vehicle.ask(14550, HEARTBEAT) == ARM


def test_viewers_that_take_only_replies(network):
    source, viewers = network.host("source"), [network.host("viewer") for _ in range(2)]
    for each in viewers:
        each.watch("firewall", ONLY_REPLIES)
    network.connect(commands := recipe("Many viewers, or a receiver behind NAT"))
    for each in viewers:  # a server keeps nothing for a viewer that is still joining
        answering = each.answer(5001, "01", "02")
        assert source.ask(5000, "01") == "02"
        answering.wait(60)
    network.play(with_programs(commands, "viewer", "source"))


def test_wireguard_takes_all_routes_and_its_largest_packet_is_not_cut(network):
    for name in ("wg-quick", "wireguard-go", "ping"):
        tool(name)
    hosts = {role: network.host(role) for role in ("gateway", "laptop")}
    laptop = hosts["laptop"]
    laptop.ip("route delete 192.0.2.0/24")  # the default route is the one that WireGuard takes over
    files = "".join(blocks("ini", section("WireGuard")))
    for role, host in hosts.items():
        private = host.run(tool("wg"), "genkey").strip()
        public = host.run(tool("wg"), "pubkey", input=private).strip()
        files = files.replace(f"{role.upper()}_PRIVATE_KEY", private)
        files = files.replace(f"{role.upper()}_PUBLIC_KEY", public)

    commands = recipe("WireGuard")
    ends = network.connect(commands)
    for role, host in hosts.items():
        # Namespaces share the folder of wireguard-go's sockets, so each needs a name of its own.
        file = network.folder / f"{role}{os.getpid()}.conf"
        file.write_text("\n".join(by_machine(files)[role]) + "\n")
        up = commands[role].pop(0).removeprefix("sudo ").replace("wg0", str(file))
        host.run(*up.split())
        host.callback(host.run, "wg-quick", "down", file)

    [ping] = commands["laptop"]
    assert "3 received" in laptop.run(*ping.split(), "-i", 0.2, "-w", 40)
    largest = int(re.search(r"MTU = (\d+)", files)[1]) - 28
    laptop.run("ping", "-c", 30, "-i", 0.01, "-w", 40, "-M", "do", "-s", largest, "10.8.0.1")
    assert hosts["gateway"].counted("lossy")
    for end in ends:
        end.send_signal(signal.SIGINT)
        assert "are each cut" not in end.communicate(timeout=60)[1]


def test_multicast_from_one_network_to_another(network):
    receiver, sender = two_ends(network)
    network.host("camera", behind=sender)
    viewer = network.host("viewer", behind=receiver)
    viewer.watch("hops", "ip daddr 239.2.2.2 ip ttl 4 counter")
    network.play(recipe("Multicast"))
    assert viewer.counted("hops")


@pytest.mark.parametrize(("block", "how_many"), [(0, 1), (1, 2)], ids=["to one", "to a group"])
def test_one_way(network, block, how_many):
    commands = by_machine(blocks("sh", (ROOT / "docs/one-way.md").read_text())[block])
    receivers = [network.host("receiver", loses_one_in=50) for _ in range(how_many)]
    network.host("sender")
    for each in receivers:
        each.watch("diode", "oifname eth0 meta l4proto udp counter drop", hook="output")
    network.play(with_programs(commands))
    assert not any(each.counted("diode") for each in receivers)


def test_what_takes_the_place_of_srt_fits_the_same_encoder_and_player(network):
    two_ends(network)
    _, after = map(by_machine, blocks("sh", section("Before and after", "from-srt")))
    network.play(with_programs(after))
