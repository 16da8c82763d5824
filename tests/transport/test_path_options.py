"""`via` and `paths` as users write them, and on real loopback sockets."""

import socket
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from midaslink.fec import ConfigError
from midaslink.transport import ConnectError, connect, serve
from midaslink.transport.aio import client_sockets
from midaslink.transport.aio.sockets.interfaces import Exit, Interface, exits
from midaslink.transport.endpoint.urls import parse_path, plan_paths

from support.live import echo, until

URL = "udp://example.org:9000"

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs all of 127.0.0.0/8")


def test_each_via_is_a_path_to_the_url_and_each_path_adds_one():
    specs = plan_paths(
        f"{URL}?max_rate=2mbit", ["wwan*", "10.0.0.2"], ["udp://[::1]:9?via=eth1&backup"]
    )
    assert [(str(spec.url), *spec[1:4]) for spec in specs] == [
        (URL, "wwan*", False, 2e6),
        (URL, "10.0.0.2", False, 2e6),
        ("udp://[::1]:9", "eth1", True, float("inf")),
    ]
    assert [spec.via for spec in plan_paths(URL, "wwan0", f"{URL}/?via=eth0")] == ["wwan0", "eth0"]
    assert not parse_path(f"{URL}?backup=false").backup


@pytest.mark.parametrize(
    ("via", "paths", "cause"),
    [
        ([f"wwan{n}" for n in range(9)], [], "9 paths are over the limit of 8"),
        (["wwan0,wwan1"], [], "give via once for each"),
        ([""], [], "not one interface"),
        (["wwan0", "wwan0"], [], "via wwan0 is given twice"),
        (7, [], "must be a list"),
        ([], [URL], "is given twice"),
        ([], ["wwan1"], "is not a URL"),
        ([], ["quic://example.org:9000"], "all are udp://"),
        ([], [f"{URL}?bakup"], "'bakup' is no option of a path"),
        ([], [f"{URL}?via=a&via=b"], "gives via twice"),
        ([], [f"{URL}?backup=maybe"], "neither yes nor no"),
        ([], [f"{URL}?max_rate=1kbit"], "at least 16,000"),
        ([], [f"{URL}?max_rate=fast"], "'fast'"),
    ],
)
def test_a_mistake_is_named(via, paths, cause):
    with pytest.raises(ConfigError, match=cause):
        connect(URL, via=via, paths=paths)


@given(st.lists(st.sampled_from(["via", "backup", "max_rate", *"=&?%", "1mbit"]) | st.text()))
def test_any_options_are_read_or_refused(words):
    try:
        spec = parse_path(f"{URL}?{''.join(words)}")
    except ConfigError:
        return
    assert str(spec.url) == URL
    assert spec.max_rate >= 16_000


PRESENT = [
    Interface("lo", 1, ("127.0.0.1", "::1")),
    Interface("wwan0", 2, ("10.0.0.2", "fe80::2")),
    Interface("wwan1", 3, ("2001:db8::3",)),
    Interface("wwan2", 4, ()),
]


@pytest.mark.parametrize(
    ("via", "peer", "expected"),
    [
        ("*", "192.0.2.1", [Exit("wwan0", 2)]),
        ("wwan*", "2001:db8::1", [Exit("wwan1", 3)]),
        ("wwan2", "192.0.2.1", []),
        ("10.0.0.2", "192.0.2.1", [Exit("wwan0", 2, "10.0.0.2")]),
        ("[2001:DB8::3]", "2001:db8::1", [Exit("wwan1", 3, "2001:db8::3")]),
        ("10.0.0.9", "192.0.2.1", []),
    ],
)
def test_a_via_means_the_interfaces_that_could_reach_the_server(via, peer, expected):
    assert list(exits(via, peer, PRESENT)) == expected


@on_linux
@pytest.mark.parametrize("carrier", ["udp", "quic"])
async def test_paths_from_two_addresses_and_one_that_leads_nowhere(carrier):
    with socket.socket(type=socket.SOCK_DGRAM) as deaf:
        deaf.bind(("127.0.0.1", 0))
        nowhere = f"{carrier}://127.0.0.1:{deaf.getsockname()[1]}"
        async with serve(echo, f"{carrier}://127.0.0.1:0", max_sessions=1) as server:
            paths = [f"{server.url}?via=127.0.0.{last}" for last in (2, 3)]
            async with connect(nowhere, paths=paths, pin=server.pin, deadline=2) as session:
                await until(lambda: sum(bool(path.rtt) for path in session.stats.paths) == 2)
                for number in range(200):
                    await session.send(bytes([number]) * 1000)
                assert [(await session.recv()).data[0] for _ in range(200)] == list(range(200))
    names = [path.name for path in session.stats.paths]
    assert names == [nowhere.partition("://")[2], "127.0.0.2", "127.0.0.3"]
    assert session.stats.paths[0].state == "connecting"


async def test_an_interface_that_never_appears_is_named(monkeypatch, caplog):
    monkeypatch.setattr(client_sockets, "interfaces", lambda: PRESENT)
    with pytest.raises(ConnectError, match="no path came up in 100ms"):
        await connect("udp://127.0.0.1:9", via=["wwam0"], timeout=0.1)
    assert "wwam0 (but there is wwan0); waiting for it" in caplog.text


async def test_an_address_of_the_other_ip_version_is_refused():
    with pytest.raises(ConfigError, match="of the other IP version"):
        await connect("udp://127.0.0.1:9", via=["::1"])
