"""Switched networks between namespaces, and what a test needs to send and watch on them."""

import socket
import struct
import threading
from contextlib import ExitStack, contextmanager, suppress
from ipaddress import ip_address
from typing import NamedTuple

from midaslink.apps.commands.keygen import write_secret
from midaslink.transport.endpoint.keys import new_key_text

from .commands import COMMAND
from .namespaces import Machine
from .tools import eventually, tool

PATIENCE = 10
"""Seconds for anything that must happen."""

_EVERY_PROTOCOL, _SO_RCVBUFFORCE = 3, 33


def address(version, network, host):
    return f"10.0.{network}.{host}" if version == 4 else str(ip_address(f"fd00:{network}::{host}"))


def place(host, port):
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


class Site(ExitStack):
    """A machine's ethN is on network N, whose switch floods multicast to every port."""

    def __init__(self, folder):
        super().__init__()
        self._folder, self._networks, self._switch = folder, set(), None
        write_secret(folder / "key", new_key_text())

    def machine(self, name, host, networks=(0,)):
        """It has `address(version, network, host)` on each network, and no default route."""
        self._switch = self._switch or self.enter_context(Machine("switch", self._folder))
        machine = self.enter_context(Machine(name, self._folder))
        machine.sysctl("ipv6.conf.default.accept_dad", 0)
        for network in networks:
            link, port, bridge = f"eth{network}", f"port{network}-{host}", f"net{network}"
            if network not in self._networks:
                self._networks.add(network)
                self._switch.ip(f"link add {bridge} up type bridge mcast_snooping 0")
            self._switch.ip(
                f"link add {port} up master {bridge} type veth peer {link} netns {machine.name}"
            )
            machine.ip(
                f"address add {address(4, network, host)}/24 dev {link}",
                f"address add {address(6, network, host)}/64 dev {link}",
                f"link set {link} up",
            )
        # The kernel notices a carrier a moment later, and only then gives a link-local address.
        eventually(lambda: machine.run(tool("ip"), "addr").count("fe80::") == len(networks))
        eventually(lambda: "disabled" not in self._switch.run(tool("bridge"), "link"))
        return machine


def server(machine, url, *flags):
    return machine.start(*COMMAND, "tunnel", "server", url, "--key-file", "key", "--json", *flags)


def client(machine, url, *flags):
    """Its deadline is long, so that a busy machine does not decide the result."""
    usual = "--key-file", "key", "--json", "--deadline", "1s"
    return machine.start(*COMMAND, "tunnel", "client", url, *usual, *flags)


def sink(machine, host, port, via=None):
    """A program that listens there. Given `via`, it joins the group `host` on that link."""
    sock = machine.socket(host)
    sock.settimeout(PATIENCE)
    sock.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 8 << 20)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, bool(via))
    number = machine.call(socket.if_nametoindex, via) if via else 0
    group = ip_address(host).packed
    sock.bind((host, port, 0, number) if ":" in host else (host, port))
    if via and ":" in host:
        sock.setsockopt(
            socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, group + struct.pack("i", number)
        )
    elif via:
        request = struct.pack("4s4xi", group, number)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, request)
    return sock


def send(machine, data, host, port, via=None, source=""):
    sock = machine.socket(host)
    if via:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, via.encode())
    sock.bind((source, 0))
    sock.sendto(data, (host, port))


class Feed:
    """Numbered datagrams to a machine's own port, a hundred a second for at most a minute."""

    def __init__(self, machine, port):
        self.sent = 0
        self._socket, self._port = machine.socket("127.0.0.1"), port

    @staticmethod
    def datagram(number):
        return number.to_bytes(4) * 250

    @contextmanager
    def running(self):
        def play():
            while not stop.wait(0.01) and self.sent < 6000:
                self._socket.sendto(self.datagram(self.sent), ("127.0.0.1", self._port))
                self.sent += 1

        stop, thread = threading.Event(), threading.Thread(target=play)
        thread.start()
        try:
            yield self
        finally:
            stop.set()
            thread.join()

    def wait(self, more):
        """Until so many more have been sent."""
        goal = self.sent + more
        eventually(lambda: self.sent >= goal)

    def heard_at(self, sock):
        """The numbers that arrive there, up to the last that was sent."""
        numbers = []
        with suppress(TimeoutError):
            while self.sent - 1 not in numbers[-1:]:
                data = sock.recv(2000)
                numbers.append(int.from_bytes(data[:4]))
                assert data == self.datagram(numbers[-1])
        return numbers


def wait_for_data(sock):
    sock.recv(1, socket.MSG_PEEK)


class Seen(NamedTuple):
    source: str
    source_port: int
    destination: str
    ttl: int
    dscp: int
    data: bytes


class Tap:
    """The UDP packets that cross a machine's link, either way."""

    def __init__(self, machine, link):
        self._seen = []
        self._socket = machine.enter_context(
            machine.call(socket.socket, socket.AF_PACKET, socket.SOCK_DGRAM)
        )
        self._socket.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 32 << 20)
        self._socket.bind((link, _EVERY_PROTOCOL))
        self._socket.setblocking(False)

    def seen(self, **fields):
        """All so far that have these values."""
        with suppress(BlockingIOError):
            while True:
                self._note(self._socket.recv(1 << 17))
        wanted = fields.items()
        return [each for each in self._seen if wanted <= each._asdict().items()]

    def _note(self, packet):
        if packet[0] == 0x45:
            tos, ttl, protocol, *hosts = struct.unpack_from("xB6xBB2x4s4s", packet)
            dscp, udp = tos >> 2, packet[20:]
        elif packet[0] >> 4 == 6:
            first, protocol, ttl, *hosts = struct.unpack_from("!H4xBB16s16s", packet)
            dscp, udp = first >> 6 & 63, packet[40:]
        else:
            return
        if protocol == socket.IPPROTO_UDP:
            source, destination = (str(ip_address(each)) for each in hosts)
            self._seen.append(
                Seen(source, int.from_bytes(udp[:2]), destination, ttl, dscp, udp[8:])
            )
