"""Host names on real loopback sockets, with a resolver that fails, hangs and changes its mind."""

import asyncio
import socket
import sys
from contextlib import suppress
from time import monotonic

import pytest
from hypothesis import given
from hypothesis import strategies as st

from midaslink.fec import ConfigError
from midaslink.transport import Collector, SessionLostError, connect, inject, serve
from midaslink.transport.aio import client_sockets
from midaslink.transport.aio import names as resolving
from midaslink.transport.aio.sockets.interfaces import (
    Exit,
    Interface,
    UnavailableError,
    exits,
    named,
)
from midaslink.transport.endpoint.address import Address, parse_address
from midaslink.transport.endpoint.urls import parse_path

from support.live import echo, until
from support.names import Resolver

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs all of 127.0.0.0/8")


@pytest.fixture
def names(monkeypatch):
    for module, name in (
        (resolving, "ASK_EVERY"),
        (client_sockets, "LOOK_EVERY"),
        (resolving, "STUCK"),
    ):
        monkeypatch.setattr(module, name, 0.05)
    with Resolver().installed(monkeypatch) as resolver:
        yield resolver


def port_of(server):
    return int(server.url.rpartition(":")[2])


def gauge(collector, name):
    [family] = (each for each in collector.collect() if each.name == f"midaslink_{name}")
    return [(sample.labels, sample.value) for sample in family.samples]


async def test_an_unknown_name_is_still_a_config_error_and_counts_as_no_session(names):
    collector = Collector()
    assert gauge(collector, "sessions") == []
    with pytest.raises(ConfigError, match=r"cannot resolve 'server\.test'") as error:
        await connect("udp://server.test:9", metrics=collector)
    assert isinstance(error.value, UnavailableError)
    assert gauge(collector, "sessions") == [({"code": ""}, 0)]


@pytest.mark.parametrize("host", ["a..b", ".", "10.0.0.256", "1.2.3.4.5", "x" * 64])
async def test_a_malformed_name_is_a_mistake_and_is_not_looked_up(names, host):
    with pytest.raises(ConfigError, match="not a valid name") as error:
        await connect(f"udp://{host}:9")
    assert not isinstance(error.value, UnavailableError)
    assert not names.asked


def test_the_versions_take_turns_up_to_a_limit(names):
    names["many.test"] = ["::1", "::2", "::1", *(f"127.0.0.{n}" for n in range(1, 40))]
    found = [each[0] for each in resolving.addresses_of(Address("many.test", 9))]
    assert found[:5] == ["127.0.0.1", "::1", "127.0.0.2", "::2", "127.0.0.3"]
    assert len(found) == resolving.MAX_ADDRESSES


@pytest.mark.skipif(not socket.has_dualstack_ipv6(), reason="needs IPv6")
@pytest.mark.parametrize("carrier", ["udp", "quic"])
async def test_ipv6_is_tried_when_ipv4_is_silent_also_from_one_source_port(names, carrier):
    names["server.test"] = ["127.0.0.1", "::1"]
    async with serve(echo, f"{carrier}://[::1]:0") as server:
        with socket.socket(type=socket.SOCK_DGRAM) as deaf:
            deaf.bind(("127.0.0.1", port_of(server)))
            with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as spare:
                spare.bind(("::1", 0))
                source = spare.getsockname()[1]
            url = f"{carrier}://server.test:{port_of(server)}"
            async with connect(url, pin=server.pin, source_port=source, deadline=2) as session:
                await session.send(b"x")
                assert (await session.recv()).data == b"x"
                assert session.peer == ("::1", port_of(server))
            assert deaf.recvfrom(2000)[1][1] == source


async def test_a_resolver_that_hangs_costs_the_timeout_and_few_threads(names, monkeypatch):
    monkeypatch.setattr(resolving, "MAX_PENDING", 2)
    names["stuck.test"] = names.HANGS
    with pytest.raises(UnavailableError, match="no answer in 400ms"):
        await connect("udp://stuck.test:9", timeout=0.4)
    assert len(names.asked) == 2


async def test_a_path_whose_name_hangs_joins_later_and_is_missed_meanwhile(names):
    names["late.test"], collector = names.HANGS, Collector()
    async with serve(echo, "udp://127.0.0.1:0") as server:
        late = f"udp://late.test:{port_of(server)}?via=127.0.0.2"
        async with connect(server.url, paths=[late], metrics=collector) as session:
            assert gauge(collector, "missing_paths") == [({}, 1)]
            names["late.test"] = ["127.0.0.1"]
            await until(lambda: sum(bool(path.rtt) for path in session.stats.paths) == 2)
            assert gauge(collector, "missing_paths") == [({}, 0)]


async def test_a_name_is_left_alone_while_its_server_answers_and_followed_after(names):
    with socket.socket(type=socket.SOCK_DGRAM) as reserved:
        reserved.bind(("127.0.0.1", 0))
        names["server.test"], port = ["127.0.0.2"], reserved.getsockname()[1]
        async with serve(echo, f"udp://127.0.0.3:{port}") as server:
            async with inject(server.url, "", listen=f"127.0.0.2:{port}"):
                session = await connect(f"udp://server.test:{port}")
                await asyncio.sleep(0.2)
                assert len(names.asked) <= 2
            names["server.test"] = ["127.0.0.3"]
            with pytest.raises(SessionLostError, match=r"is silent, and 127\.0\.0\.3:\d+ answers"):
                await session.recv()


async def test_a_one_way_sender_and_a_relay_keep_their_address_until_the_name_loses_it(names):
    with (
        socket.socket(type=socket.SOCK_DGRAM) as old,
        socket.socket(type=socket.SOCK_DGRAM) as new,
    ):
        old.bind(("127.0.0.2", 0))
        new.bind(("127.0.0.3", port := old.getsockname()[1]))
        new.setblocking(False)
        names["server.test"], senders = ["127.0.0.2"], set()

        async def heard_within(seconds):
            end = monotonic() + seconds
            while monotonic() < end and len(senders) < 2:
                for session in (direct, relayed):
                    await session.send(b"x")
                await asyncio.sleep(0.02)
                with suppress(BlockingIOError):
                    while True:
                        senders.add(new.recvfrom(2000)[1])
            return len(senders)

        url = f"udp://server.test:{port}"
        async with (
            inject(url, "") as relay,
            connect(url, one_way=True) as direct,
            connect(relay, one_way=True) as relayed,
        ):
            for hosts in (["127.0.0.3", "127.0.0.2"], []):
                names["server.test"] = hosts
                assert await heard_within(0.3) == 0
            names["server.test"] = ["127.0.0.3"]
            assert await heard_within(30) == 2
            assert direct.peer == ("127.0.0.3", port)


async def test_a_mapped_address_is_spelled_as_its_packets_will_be():
    assert (await resolving.resolve(parse_address("[::ffff:7f00:1]:9")))[0] == "::ffff:127.0.0.1"


@pytest.mark.parametrize("zone", ["lo", "1", "25lo"])
async def test_a_scope_is_kept_and_shown_by_name(zone):
    found = await resolving.resolve(parse_address(f"[fe80::1%{zone}]:9"))
    assert found == ("fe80::1", 9, 0, 1)
    assert str(named(Address.of(found))) == "[fe80::1%lo]:9"


@given(st.text(min_size=1))
def test_any_scope_is_found_or_refused(zone):
    with suppress(ConfigError):
        [found] = resolving.addresses_of(parse_address(f"[fe80::1%{zone}]:9"))
        assert found[3] in dict(socket.if_nameindex())


@pytest.mark.parametrize(
    ("via", "peer", "expected"),
    [
        ("eth*", "fe80::9%12", [Exit("eth1", 12)]),
        ("fe80::2%eth0", "fe80::9", [Exit("eth0", 2, "fe80::2%eth0")]),
        ("[fe80::2%12]", "fe80::9", [Exit("eth1", 12, "fe80::2%12")]),
        ("fe80::2", "fe80::9%2", [Exit("eth0", 2, "fe80::2")]),
        ("fe80::2%25eth0", "fe80::9%12", []),
    ],
)
def test_a_scope_picks_the_interface_of_a_via(via, peer, expected):
    present = [Interface("eth0", 2, ("fe80::2",)), Interface("eth1", 12, ("fe80::2",))]
    assert list(exits(parse_path(f"udp://[::1]:9?via={via}").via, peer, present)) == expected
