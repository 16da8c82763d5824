"""The commands on machines whose names and addresses come late, move, or are link-local."""

import json
import re
import socket

import pytest

from support.commands import COMMAND
from support.names import Hosts
from support.namespaces import needs_root
from support.networks import Feed, Site, client, send, server, sink, wait_for_data
from support.tools import eventually

pytestmark = needs_root

LOCAL, USUAL = "127.0.0.1", ("--key-file", "key", "--json")
NO_SESSION = 'midaslink_sessions{code=""} 0.0'


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path) as site:
        yield site


def scrape(machine, host, port):
    def get():
        with socket.create_connection((host, port), 10) as sock, sock.makefile() as page:
            sock.sendall(b"GET /metrics HTTP/1.0\r\n\r\n")
            return page.read()

    return eventually(lambda: machine.call(get))


def test_a_client_waits_for_its_servers_name_and_follows_it_within_5_s(site, tmp_path):
    here, there = site.machine("client", 1), site.machine("servers", 2)
    hosts, ends = Hosts(here, tmp_path), [sink(there, LOCAL, port) for port in (5001, 5002)]
    old = server(there, "udp://10.0.0.2:9000", "--forward", ":5001")
    new = server(there, "udp://[fd00::2]:9000", "--forward", ":5002")
    flags = "--listen", f"{LOCAL}:5000", "--metrics", f"{LOCAL}:9100", "--deadline", "1s"
    dialling = hosts.start("tunnel", "client", "udp://studio.test:9000", *USUAL, *flags)
    dialling.wait_for("cannot resolve 'studio.test'.*still trying")
    assert NO_SESSION in scrape(here, LOCAL, 9100)
    for each in (old, new):
        each.listening()
    with Feed(here, 5000).running() as feed:
        feed.wait(50)
        hosts.set(studio="10.0.0.2")
        assert dialling.stderr.readline() == "connected to 10.0.0.2:9000\n"  # it complained once
        wait_for_data(ends[0])
        assert NO_SESSION not in scrape(here, LOCAL, 9100)
        old.kill()
        hosts.set(studio="fd00::2")
        before = feed.sent
        wait_for_data(ends[1])
        assert feed.sent - before < 500  # it slows down with the machine
    assert len(dialling.finish()["results"]) == 4


def test_a_server_and_a_relay_wait_for_what_they_listen_on_and_forward_to(site, tmp_path):
    machine = site.machine("booting", 1)
    hosts = Hosts(machine, tmp_path)
    first, second = (sink(machine, f"127.0.0.{n}", 5001) for n in (2, 3))
    status = sink(machine, "127.0.0.2", 7000)
    flags = "--forward", "player.test:5001", "--status", "player.test:7000"
    serving = hosts.start(
        "tunnel", "server", "udp://10.0.0.7:9000", *USUAL, *flags, "--metrics", "10.0.0.7:9100"
    )
    flags = "--listen", "relay.test:9001", "--forward", "10.0.0.7:9000"
    relay = hosts.start("netem", *flags, "--metrics", f"{LOCAL}:9101", "--json")
    dialling = client(machine, f"udp://{LOCAL}:9001", "--listen", "10.0.0.7:5000")
    serving.wait_for("cannot listen on 10.0.0.7:9000.*still trying")
    relay.wait_for("cannot resolve 'relay.test'.*still trying")
    dialling.wait_for("cannot listen on 10.0.0.7:5000.*still trying")
    assert "\nmidaslink_sessions" not in scrape(machine, LOCAL, 9101)
    machine.ip("address add 10.0.0.7/24 dev eth0")
    assert NO_SESSION in scrape(machine, "10.0.0.7", 9100)
    hosts.set(relay=LOCAL)
    dialling.wait_for("connected")
    send(machine, b"for nobody yet", "10.0.0.7", 5000)
    eventually(lambda: 'place="no_socket"} 1' in scrape(machine, "10.0.0.7", 9100))
    for host, player in (("127.0.0.2", first), ("127.0.0.3", second)):
        hosts.set(player=host, relay=LOCAL)
        for _ in range(2):
            serving.wait_for(f"player.test:(5001|7000) is now at {host}")
        send(machine, b"hello", "10.0.0.7", 5000)
        assert player.recv(99) == b"hello"
        if player is first:
            assert json.loads(status.recv(9999))["version"] == 1


def test_a_send_with_an_end_gives_a_name_its_timeout_and_then_fails(site, tmp_path):
    hosts, flags = (
        Hosts(site.machine("alone", 1, ()), tmp_path),
        ("--count", 1, "--timeout", "300ms"),
    )
    unknown, malformed = (
        hosts.start("send", f"udp://{n}:9", *flags) for n in ("a.test", "a..test")
    )
    assert unknown.communicate(timeout=60)[1].count("cannot resolve") == 2
    assert "not a valid name" in malformed.communicate(timeout=60)[1]
    assert (unknown.returncode, malformed.returncode) == (1, 2)


def twins(site):
    """Two machines that have the same link-local address on each of two links.

    Without a scope the system would take eth0, where nothing passes.
    """
    machines = site.machine("left", 1, (0, 1)), site.machine("right", 2, (0, 1))
    for number, machine in enumerate(machines, 1):
        for link in ("eth0", "eth1"):
            machine.ip(f"address add fe80::{number}/64 dev {link}")
        machine.ip("link set eth0 arp off", "route add fe80::/64 dev eth0 metric 1")
    return machines


def test_link_local_addresses_keep_their_scope_in_every_flag(site):
    left, right = twins(site)
    player = sink(left, "::", 5001)
    flags = "--forward", "[fe80::1%eth1]:5001", "--metrics", "[fe80::2%eth1]:9100"
    serving = server(right, "udp://[fe80::2%eth1]:9000", *flags)
    flags = "--listen", "[fe80::1%eth1]:9001", "--forward", "[fe80::2%eth1]:9000"
    relay = left.start(*COMMAND, "netem", *flags)
    assert serving.listening() == "[fe80::2%eth1]:9000"
    assert relay.listening() == "[fe80::1%eth1]:9001"
    flags = "--listen", "[fe80::2%eth1]:5000", "--status", "[fe80::1%eth1]:7000"
    status, dialling = sink(left, "::", 7000), client(right, "udp://[fe80::1%eth1]:9001", *flags)
    dialling.wait_for(re.escape("connected to [fe80::1%eth1]:9001"))
    source = sink(left, "::", 0)
    source.sendto(b"there", ("fe80::2", 5000, 0, left.call(socket.if_nametoindex, "eth1")))
    data, sender = player.recvfrom(99)
    player.sendto(b"and back", sender)
    assert (data, source.recv(99)) == (b"there", b"and back")
    assert json.loads(status.recv(9999))
    assert "midaslink_sessions{" in scrape(left, "fe80::2%eth1", 9100)
    dialling.finish()
    assert serving.finish()["results"][0]["peer"].startswith("[fe80::1%eth1]:")


def test_a_wildcard_server_answers_link_local_paths_of_each_kind(site):
    left, right = twins(site)
    serving = right.start(*COMMAND, "recv", "quic://:9000", *USUAL)
    pin = serving.wait_for(r"--pin (\S+)")[1]
    paths = [
        "quic://[fe80::2]:9000?via=fe80::1%eth1",
        "quic://[fe80::2%eth1]:9000?via=eth*",
        "quic://[fe80::2%eth1]:9000?via=fd00:1::1",
    ]
    flags = [word for path in paths for word in ("--path", path)]
    flags += ["--pin", pin, "--count", 100]
    sending = left.start(*COMMAND, "send", "quic://[fe80::2%eth1]:9000", *USUAL, *flags)
    [result] = sending.finish(stop=None)["results"]
    assert [bool(path["rtt"]) for path in result["paths"]] == [True] * 4


def test_a_scope_names_the_link_of_a_group(site):
    left, right = twins(site)
    player, url = sink(right, LOCAL, 5001), "udp://[ff02::200%eth1]:9000"
    server(right, url, "--one-way", "--forward", ":5001")
    client(left, url, "--one-way", "--listen", f"{LOCAL}:5000")
    with Feed(left, 5000).running():
        assert len(player.recv(2000)) == 1000
