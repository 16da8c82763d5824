"""The tunnel on a real network stack: groups, one way, NAT, marks and firewalls, in namespaces."""

import re
import sys
from typing import NamedTuple

import pytest

from support.namespaces import Machine, needs_root
from support.networks import (
    PATIENCE,
    Feed,
    Site,
    Tap,
    address,
    client,
    place,
    send,
    server,
    sink,
    wait_for_data,
)
from support.tools import eventually, tool

pytestmark = needs_root

LOCAL = "127.0.0.1"
ONE_WAY = "--one-way"


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path) as site:
        yield site


class Gateway(NamedTuple):
    """Both ends of a tunnel on one machine, which shares two networks with a neighbour."""

    version: int
    machine: Machine
    neighbour: Machine

    def group(self, port):
        """The one that goes with this port, or with its range."""
        number = port % 1000 // 10 + 1
        if port % 1000 == LINK_LOCAL:
            return "224.0.0.200" if self.version == 4 else "ff02::200"
        return f"239.1.{port // 1000}.{number}" if self.version == 4 else f"ff15::{port // 10}"

    def joined(self, link):
        return self.machine.run(tool("ip"), "maddress", "show", "dev", link).split()


BY_NAME, BY_ADDRESS, LINK_LOCAL, BY_ROUTE, RANGE, FILTERED = range(0, 60, 10)
HEARD, HANDED_ON, TAKEN, SENT = 5000, 6000, 7000, 8000
"""A route's ports are these plus its number: from a group to loopback, and from loopback to one."""


@pytest.fixture(scope="module", params=[4, 6], ids=["IPv4", "IPv6"])
def gateway(request, tmp_path_factory):
    """The system's route to every group is eth0, so only `via` leads to eth1."""
    with Site(tmp_path_factory.mktemp("gateway")) as site:
        version, machine = request.param, site.machine("gateway", 1, (0, 1))
        gateway = Gateway(version, machine, site.machine("neighbour", 2, (0, 1)))
        gateway.neighbour.ip("address add 10.0.1.3/24 dev eth1", "addr add fd00:1::3/64 dev eth1")
        machine.ip(
            "route add 224.0.0.0/4 dev eth0",
            "route add multicast ff00::/8 dev eth0 table local metric 1",
        )
        ours, theirs = address(version, 1, 1), address(version, 1, 2)
        queries = {
            BY_NAME: ("?via=eth1", "?via=eth1&ttl=4"),
            BY_ADDRESS: (f"?via={ours}", f"?via={ours}&ttl=200"),
            LINK_LOCAL: ("?via=eth1", "?via=eth1"),
            BY_ROUTE: ("", ""),
            RANGE: ("?via=eth1", "?via=eth1"),
            FILTERED: (f"?via=eth1&source={theirs}", "?via=eth1"),
        }

        def route(flag, name, port, query=None):
            where = place(LOCAL if query is None else gateway.group(port), port)
            return f"{flag}={name}={where}{f'-{port + 2}' * (port % 1000 == RANGE)}{query or ''}"

        near, far = [], []
        for number, (joining, sending) in queries.items():
            near.append(route("--listen", f"in{number}", HEARD + number, joining))
            far.append(route("--forward", f"in{number}", HANDED_ON + number))
            near.append(route("--listen", f"out{number}", TAKEN + number))
            far.append(route("--forward", f"out{number}", SENT + number, sending))
        server(machine, f"udp://{LOCAL}:9000", *far)
        client(machine, f"udp://{LOCAL}:9000", *near).wait_for("connected")
        yield gateway


@pytest.mark.parametrize(
    "route", [BY_NAME, BY_ADDRESS, LINK_LOCAL], ids=["by name", "by address", "link-local"]
)
def test_a_group_is_heard_only_on_its_via_though_a_program_joins_elsewhere(gateway, route):
    group, port = gateway.group(HEARD + route), HEARD + route
    assert (group in gateway.joined("eth0"), group in gateway.joined("eth1")) == (False, True)

    handed_on = sink(gateway.machine, LOCAL, HANDED_ON + route)
    with handed_on, sink(gateway.machine, group, port, "eth0") as program:
        send(gateway.neighbour, b"stray", group, port, "eth0")
        assert program.recv(99) == b"stray"
        send(gateway.neighbour, b"wanted", group, port, "eth1")
        assert handed_on.recv(99) == b"wanted"


def test_without_via_a_group_is_joined_where_its_route_leads(gateway):
    group, port = gateway.group(HEARD + BY_ROUTE), HEARD + BY_ROUTE
    handed_on = sink(gateway.machine, LOCAL, HANDED_ON + BY_ROUTE)
    send(gateway.neighbour, b"stray", group, port, "eth1")
    send(gateway.neighbour, b"wanted", group, port, "eth0")
    assert handed_on.recv(99) == b"wanted"


def test_another_program_shares_the_group(gateway):
    group, port = gateway.group(HEARD + BY_NAME), HEARD + BY_NAME
    handed_on = sink(gateway.machine, LOCAL, HANDED_ON + BY_NAME)
    with handed_on, sink(gateway.machine, group, port, "eth1") as program:
        send(gateway.neighbour, b"for both", group, port, "eth1")
        assert program.recv(99) == handed_on.recv(99) == b"for both"


def test_source_keeps_out_a_sender_that_another_program_hears(gateway):
    group, port = gateway.group(HEARD + FILTERED), HEARD + FILTERED
    handed_on = sink(gateway.machine, LOCAL, HANDED_ON + FILTERED)
    with handed_on, sink(gateway.machine, group, port, "eth1") as program:
        for data, host in ((b"stray", 3), (b"wanted", 2)):
            send(gateway.neighbour, data, group, port, "eth1", address(gateway.version, 1, host))
            assert program.recv(99) == data
        assert handed_on.recv(99) == b"wanted"


@pytest.mark.parametrize(
    ("route", "network", "ttl"),
    [
        pytest.param(BY_NAME, 1, 4, id="by name"),
        pytest.param(BY_ADDRESS, 1, 200, id="by address"),
        pytest.param(LINK_LOCAL, 1, 1, id="link-local"),
        pytest.param(BY_ROUTE, 0, 1, id="by route"),
    ],
)
def test_a_group_is_sent_to_on_one_link_with_its_ttl(gateway, route, network, ttl):
    group = gateway.group(SENT + route)
    taps = [Tap(gateway.neighbour, link) for link in ("eth0", "eth1")]
    member = sink(gateway.neighbour, group, SENT + route, f"eth{network}")
    send(gateway.machine, b"out", LOCAL, TAKEN + route)
    assert member.recv(99) == b"out"
    assert [each.ttl for each in taps[network].seen(destination=group)] == [ttl]
    assert not taps[1 - network].seen(destination=group)


def test_a_range_of_a_group_goes_port_for_port_in_and_out(gateway):
    for number in range(RANGE, RANGE + 3):
        data = b"%d" % number
        handed_on = sink(gateway.machine, LOCAL, HANDED_ON + number)
        member = sink(gateway.neighbour, gateway.group(SENT + number), SENT + number, "eth1")
        send(gateway.neighbour, data, gateway.group(HEARD + number), HEARD + number, "eth1")
        send(gateway.machine, data, LOCAL, TAKEN + number)
        assert handed_on.recv(99) == member.recv(99) == data


def test_an_address_of_ipv6_names_the_link_for_a_group_of_ipv4(site):
    machine, neighbour = site.machine("gateway", 1, (0, 1)), site.machine("neighbour", 2, (1,))
    member, url = sink(neighbour, "239.1.1.1", 5001, "eth1"), f"udp://{LOCAL}:9000"
    server(machine, url, "--forward", f"239.1.1.1:5001?via={address(6, 1, 1)}")
    client(machine, url, "--listen", f"{LOCAL}:5000").wait_for("connected")
    send(machine, b"out", LOCAL, 5000)
    assert member.recv(99) == b"out"


def test_a_group_that_cannot_work_yet_gets_one_line_with_the_remedy(site):
    machine, bare = site.machine("unrouted", 1), site.machine("bare", 2, ())
    url, name_one = f"udp://{LOCAL}:9000", "name an interface, as in ?via=eth1"
    no_route, unknown = f"no route leads to it, so {name_one}", "give via one of lo, eth0"
    sending = client(machine, "udp://239.1.1.1:9000", ONE_WAY, "--listen", f"{LOCAL}:5000")
    hopeless = server(machine, url, "--listen", "[ff02::200]:5000")
    waiting = {
        server(machine, url, "--listen", "239.1.1.1:5000"): f"239.1.1.1:5000: {no_route}",
        server(bare, url, "--listen", "[ff15::1]:5000"): f"[ff15::1]:5000: {no_route}",
        server(machine, "udp://239.1.1.1:9000", ONE_WAY, "--forward", f"{LOCAL}:5001"): no_route,
        server(machine, url, "--listen", "239.1.1.1:5000?via=eth7"): f"eth7; {unknown}",
        sending: f"no route leads to udp://239.1.1.1:9000; {name_one}",
    }
    forwarding = server(machine, url, "--forward", "239.1.1.1:5000?via=10.0.0.7")
    forwarding.wait_for(f"10.0.0.7; {unknown}; nothing goes to 239.1.1.1:5000 until it is there")
    for process, ending in waiting.items():
        process.wait_for(re.escape(f"{ending}; still trying"))
        assert process.finish() == {"results": []}
    [line] = hopeless.communicate(timeout=60)[1].splitlines()
    assert hopeless.returncode == 2
    assert line.endswith(f"own ff02::200; {name_one}")


@pytest.mark.parametrize("group", ["239.1.1.1", "ff15::1"])
def test_one_way_to_a_group_reaches_an_early_and_a_late_receiver_that_never_send(site, group):
    sender = site.machine("sender", 1, (0, 1))
    machines = site.machine("early", 2), site.machine("late", 3)
    wires, elsewhere = [Tap(each, "eth0") for each in machines], Tap(sender, "eth1")
    early, late = (sink(each, LOCAL, 5001) for each in machines)
    url = f"udp://{place(group, 9000)}?via=eth0"

    def receiver(machine):
        return server(machine, url, ONE_WAY, "--forward", f"{LOCAL}:5001")

    ends = [receiver(machines[0])]
    ends[0].listening()
    sending = client(sender, f"{url}&ttl=4", ONE_WAY, "--listen", f"{LOCAL}:5000")
    sending.wait_for("sending one way")
    with Feed(sender, 5000).running() as feed:
        wait_for_data(early)
        ends.append(receiver(machines[1]))
        wait_for_data(late)
        feed.wait(30)

    assert feed.heard_at(early) == list(range(feed.sent))
    heard = feed.heard_at(late)
    assert heard[0] > 0
    assert heard == list(range(heard[0], feed.sent))
    for end in (*ends, sending):
        end.finish()
    assert not elsewhere.seen()
    for wire in wires:  # a receiver's only link, both ways
        [(source, *rest)] = {(each.source, each.destination, each.ttl) for each in wire.seen()}
        assert source in (address(4, 0, 1), address(6, 0, 1))
        assert rest == [group, 4]
        assert not any(Feed.datagram(1)[:16] in each.data for each in wire.seen())


def test_one_way_puts_every_packet_on_both_links_so_either_may_be_cut(site):
    sender, receiver = site.machine("sender", 1, (0, 1)), site.machine("receiver", 2, (0, 1))
    taps, player = [Tap(receiver, link) for link in ("eth0", "eth1")], sink(receiver, LOCAL, 5001)
    receiver.ip("address add 203.0.113.1/32 dev lo")

    def bring_up(network):
        way = f"via 10.0.{network}.2 metric {network + 1}"
        sender.ip(f"link set eth{network} up", f"route replace default {way}")

    def carried(network):
        return b"".join(each.data for each in taps[network].seen())

    bring_up(0)
    bring_up(1)
    server(receiver, "udp://:9000", ONE_WAY, "--forward", f"{LOCAL}:5001").listening()
    both = "--via", "eth0", "--via", "eth1"
    sending = client(sender, "udp://203.0.113.1:9000", ONE_WAY, *both, "--listen", f"{LOCAL}:5000")
    sending.wait_for("sending one way")
    with Feed(sender, 5000).running() as feed:
        feed.wait(30)
    eventually(lambda: carried(0) == carried(1), PATIENCE)
    assert len(carried(0)) > 25 * len(Feed.datagram(0))

    with feed.running():
        for network in (0, 1):
            sender.ip(f"link set eth{network} down")
            feed.wait(120)  # for longer than the deadline, so no code could repair it
            before = len(carried(network))
            bring_up(network)
            eventually(lambda: len(carried(network)) > before, PATIENCE)  # noqa: B023
    assert feed.heard_at(player) == list(range(feed.sent))


NAT = """
table ip home {
    chain leaving {
        type nat hook postrouting priority srcnat
        oifname eth0 masquerade random
    }
    chain passing {
        type filter hook forward priority filter; policy drop
        iifname eth1 accept
        ct state established accept
    }
}
"""


def test_a_viewer_behind_nat_dials_in_and_gets_the_feed_without_sending_data(site):
    studio, router = site.machine("studio", 1), site.machine("router", 2, (0, 1))
    home = site.machine("home", 3, (1,))
    router.sysctl("ipv4.ip_forward", 1)
    router.nft(NAT)
    home.ip("route add default via 10.0.1.2")
    player = sink(home, LOCAL, 5001)
    source = server(studio, "udp://:9000", "--listen", f"{LOCAL}:5000")
    with Feed(studio, 5000).running() as feed:
        viewer = client(home, "udp://10.0.0.1:9000", "--forward", f"{LOCAL}:5001")
        wait_for_data(player)
        feed.wait(50)

    heard = feed.heard_at(player)
    assert heard == list(range(heard[0], feed.sent))
    sent, _ = viewer.finish()["results"]
    assert sent["sent"] == 0
    assert {each["peer"].split(":")[0] for each in source.finish()["results"]} == {"10.0.0.2"}


def unreachable(machine):
    """The packets that it has answered with an ICMP error, as it does when ARP fails."""
    words = tool("nstat"), "--ignore", "--noupdate", "--zeros", "IcmpOutDestUnreachs"
    return int(machine.run(*words).split()[-2])


SMALL_BUFFERS = """
from midaslink.apps.main import main
from midaslink.transport.aio.sockets import opening
opening.BUFFER_SIZE = 212_992  # all that Linux gives by default, except to root
main()
"""


def test_viewers_whose_machines_vanish_harm_no_other(site):
    """Their packets wait for ARP in the buffer of the server's one socket."""
    studio, staying = site.machine("studio", 1), site.machine("staying", 2)
    vanishing = {number: site.machine(f"gone{number}-", number) for number in (3, 4, 5, 6)}
    machines = staying, *vanishing.values()
    players = [sink(each, LOCAL, 5001) for each in machines]
    flags = "udp://:9000", "--key-file", "key", "--json", "--listen", f"{LOCAL}:5000"
    source = studio.start(sys.executable, "-c", SMALL_BUFFERS, "tunnel", "server", *flags)
    for machine in machines:
        client(machine, "udp://10.0.0.1:9000", "--forward", f"{LOCAL}:5001")
    with Feed(studio, 5000).running() as feed:
        for player in players:
            wait_for_data(player)
        for machine in vanishing.values():
            machine.ip("link set eth0 down")
        feed.wait(350)  # the system takes longer than this to forget a neighbour
        before = unreachable(studio)
        studio.ip(*(f"neighbour flush to 10.0.0.{number}" for number in vanishing))
        eventually(lambda: unreachable(studio) > before, PATIENCE)
        feed.wait(50)

    heard = feed.heard_at(players[0])
    assert heard == list(range(heard[0], feed.sent))
    rows = [each for each in source.finish()["results"] if each["direction"] == "to"]
    [sound] = (each for each in rows if not each["dropped"].get("silent_peer"))
    assert sound["peer"].startswith("10.0.0.2:")
    assert not sound["missed"]


EF, AF41, CS1 = 46, 34, 8


@pytest.mark.parametrize(
    ("listener", "versions"), [("0.0.0.0", [4]), ("[fd00::1]", [6]), ("[::]", [4, 6])]
)
def test_dscp_marks_every_packet_of_its_end(site, listener, versions):
    studio, field = site.machine("studio", 1), site.machine("field", 2)
    at_studio, at_field = Tap(studio, "eth0"), Tap(field, "eth0")
    service = sink(studio, LOCAL, 5001)
    server(studio, f"udp://{listener}:9000", "--forward", f"{LOCAL}:5001", "--dscp", "AF41")
    for version in versions:
        url, port = f"udp://{place(address(version, 0, 1), 9000)}", 5000 + version
        dialling = client(field, url, "--listen", f"{LOCAL}:{port}", "--dscp", EF)
        dialling.wait_for("connected")
        program = sink(field, LOCAL, 0)
        program.sendto(b"question", (LOCAL, port))
        service.sendto(b"answer", service.recvfrom(99)[1])
        assert program.recv(99) == b"answer"
        dialling.finish()
        assert {each.dscp for each in at_studio.seen(source=address(version, 0, 2))} == {EF}
        assert {each.dscp for each in at_field.seen(source=address(version, 0, 1))} == {AF41}


FIREWALL = """
table inet office {
    chain arriving {
        type filter hook input priority filter
        iifname != lo udp sport != 4000 drop
    }
}
"""


@pytest.mark.parametrize("links", [(), ("eth0", "eth1")], ids=["one path", "two vias"])
def test_source_port_passes_a_firewall_that_stops_every_other(site, links):
    office, field = site.machine("office", 1, (0, 1)), site.machine("field", 2, (0, 1))
    office.ip("address add 203.0.113.1/32 dev lo")
    field.ip("route add default via 10.0.0.1 metric 1", "route add default via 10.0.1.1 metric 2")
    office.nft(FIREWALL)
    taps, player = [Tap(office, link) for link in ("eth0", "eth1")], sink(office, LOCAL, 5001)
    send(field, b"stopped", "203.0.113.1", 9000)
    serving = server(office, "udp://:9000", "--forward", f"{LOCAL}:5001")
    flags = "--listen", f"{LOCAL}:5000", "--source-port", 4000, *(f"--via={each}" for each in links)
    dialling = client(field, "udp://203.0.113.1:9000", *flags)
    dialling.wait_for("connected")
    used = taps[: len(links) or 1]
    with Feed(field, 5000).running() as feed:
        eventually(lambda: all(len(tap.seen(source_port=9000)) > 3 for tap in used), PATIENCE)
        feed.wait(20)

    assert feed.heard_at(player) == list(range(feed.sent))
    dialling.finish()
    summary = serving.finish()
    paths = {path["name"] for path in summary["results"][0]["paths"]}
    assert paths == {f"10.0.{network}.2:4000" for network in range(len(used))}
