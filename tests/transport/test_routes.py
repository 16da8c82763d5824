"""Routes without I/O: how they are written, told to the peer, and paired."""

from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from midaslink.apps.commands.tunnel.routes import parse_route, plan_routes
from midaslink.fec import ConfigError
from midaslink.transport.aio.sockets.opening import parse_dscp
from midaslink.transport.endpoint.address import Address, Peer, parse_address, parse_url
from midaslink.transport.endpoint.urls import GroupOptions
from midaslink.transport.tunnel.ingress import MAX_SENDERS, _Senders, ingress_of, tag_of
from midaslink.transport.tunnel.routes import (
    MAX_NAME,
    MAX_ROUTES,
    Route,
    pack_manifest,
    pair,
    read_manifest,
)
from midaslink.transport.tunnel.stdio import TS_PACKET, Cutter

from support.golden import golden
from support.pair import Pair
from support.samples import KEY, message

LOCAL, GROUP = Address("127.0.0.1", 5000), Address("239.1.1.1", 5000)


@pytest.mark.parametrize(
    ("text", "route"),
    [
        ("127.0.0.1:5000", Route("", True, LOCAL)),
        ("udp://127.0.0.1:5000/", Route("", True, LOCAL)),
        ("udp://@:5000", Route("", True, Address("", 5000))),
        ("audio=udp://:5002?priority=1", Route("audio", True, Address("", 5002), priority=1)),
        ("rtp=[::1]:5000-5001", Route("rtp", True, Address("::1", 5000), ports=2)),
        ("a-b=my-host:5000-5000", Route("a-b", True, Address("my-host", 5000))),
        ("udp://@239.1.1.1:5000?via=eth1", Route("", True, GROUP, group=GroupOptions("eth1"))),
        (
            "udp://10.0.0.7@239.1.1.1:5000",
            Route("", True, GROUP, group=GroupOptions("", "10.0.0.7")),
        ),
        ("239.1.1.1:5000?ttl=0", Route("", False, GROUP, group=GroupOptions(ttl=0))),
        ("udp://@:5000", Route("", False, LOCAL)),
        ("-", Route("", False)),
        ("video=-?priority=2", Route("video", True, priority=2)),
    ],
)
def test_a_route_as_users_write_it(text, route):
    assert parse_route(text, listens=route.listens) == route


def test_addresses_and_urls_take_the_forms_of_ffmpeg_and_vlc():
    assert parse_address("udp://127.0.0.1:5000") == LOCAL
    assert parse_address("UDP://@:5000") == parse_url("udp://@:5000").address == ("", 5000)


@pytest.mark.parametrize(
    ("listen", "forward", "cause"),
    [
        (["5000"], [], "'5000' is not HOST:PORT; --listen takes such as 127.0.0.1:5000"),
        ([], ["rtp://127.0.0.1:5000"], "is not HOST:PORT"),
        ([":5001-5000"], [], "as in :5000-5001"),
        ([":0-1"], [], "as in :5000-5001"),
        ([":65535-65536"], [], "as in :5000-5001"),
        (["my video=:5000"], [], "as in video=127.0.0.1:5000"),
        (["=:5000"], [], "1 to 16 letters"),
        (["x" * 17 + "=:5000"], [], "1 to 16 letters"),
        (["udp://:5000?pkt_size=1316"], [], "'pkt_size' is no option of --listen"),
        (["239.1.1.1:5000?ttl=4"], [], "'ttl' is no option of --listen"),
        ([":5000?priority=high"], [], "from 0 to 9, as in priority=1"),
        ([":5000?priority=1&priority=2"], [], "gives priority twice"),
        ([":5000?via=eth0"], [], r"as in 239.1.1.1:5000\?via=eth1"),
        (["239.1.1.1:5000?source=::1"], [], "such as 192.0.2.7"),
        ([], ["239.1.1.1:5000?ttl=256"], "from 0 to 255"),
        (["a=:5000", "a=:5001"], [], "the name a twice"),
        (["a=-", "b=-"], [], "standard input can serve only one route"),
        ([":5000-5064"], [], "65 ports, over the limit of 64"),
        ([f"r{n}=:{5000 + n}" for n in range(17)], [], "over the limit of 16"),
        (["239.1.1.1:5000-5001"], ["239.1.1.1:5001"], "would hear its own datagrams"),
    ],
)
def test_a_mistake_gets_one_line_with_an_example(listen, forward, cause):
    with pytest.raises(ConfigError, match=cause) as caught:
        plan_routes(listen, forward)
    assert "\n" not in str(caught.value)


def test_a_repeated_flag_without_a_name_keeps_its_old_meaning(caplog):
    assert plan_routes([":4000", "127.0.0.1:5000"], []) == [Route("", True, LOCAL)]
    assert "only the last --listen" in caplog.text


@given(st.text("udp:/@[]=-?&.%0123456789viasourcetl\n²", max_size=30), st.booleans())
def test_any_text_is_a_route_or_a_clear_error(text, listens):
    with suppress(ConfigError):
        assert parse_route(text, listens=listens).ports >= 1


@pytest.mark.parametrize(
    ("given", "number"), [("EF", 46), ("af41", 34), ("CS5", 40), ("0x2e", 46), ("0", 0), (63, 63)]
)
def test_a_dscp_by_name_or_number(given, number):
    assert parse_dscp(given) == number


@pytest.mark.parametrize(("given", "hint"), [("0xb8", "would be DSCP 46"), ("AF44", "such as EF")])
def test_a_wrong_dscp(given, hint):
    with pytest.raises(ConfigError, match=hint):
        parse_dscp(given)


ROUTES = st.lists(
    st.builds(
        Route,
        st.sampled_from(["", "a", "b", "c"]),
        st.booleans(),
        st.none(),
        st.integers(1, 16),
        st.integers(0, 9),
    ),
    unique_by=lambda route: route[:2],
)


@given(ROUTES, ROUTES)
def test_both_ends_pair_alike(at_client, at_server):
    client = pair(at_client, read_manifest(pack_manifest(at_server)), serving=False)
    server = pair(at_server, read_manifest(pack_manifest(at_client)), serving=True)
    assert len(client.problems) == len(server.problems)
    for source, routes, sink in ((client, at_client, server), (server, at_server, client)):
        assert source.channels.keys() == sink.egresses.keys()
        assert not source.channels.keys() & source.egresses.keys()
        assert len({each[:2] for each in sink.egresses.values()}) == len(sink.egresses)
        for ingress, channel in source.channels.items():
            route, offset, back = sink.egresses[ingress]
            assert (routes[channel.number].name, channel.priority) == (route.name, back.priority)
            assert offset < route.ports


@given(st.binary(max_size=40))
def test_any_greeting_is_a_manifest_or_none(data):
    for route in read_manifest(b"T\1" + data) or ():
        assert route.name.isprintable()


def test_the_manifest_and_the_tags_are_pinned():
    routes = plan_routes(["video=:5000", "rtp=:6000-6001?priority=2"], ["-"])
    doors = pair(routes, [each._replace(listens=False) for each in routes], True).channels
    ours = {"manifest": pack_manifest(routes).hex(), "tags": [tag_of(d, 5).hex() for d in doors]}
    assert ours == golden("routes-v1", ours)
    assert read_manifest(bytes.fromhex(ours["manifest"]) + b"later")[1].ports == 2


def test_the_longest_manifest_fits_the_smallest_packet():
    routes = [Route(f"{number:0{MAX_NAME}}", True) for number in range(MAX_ROUTES)]
    options = {"key": KEY, "greeting": pack_manifest(routes)}
    net = Pair(None, mtu=576, client_options=options, server_options=options).connect()
    assert read_manifest(net.server.peer_greeting) == routes
    assert max(len(packet) for _, packet in net.log) <= 576 - 48


def test_a_new_sender_takes_a_forgotten_number_as_late_as_possible():
    senders, regular = _Senders(3), Peer(("127.0.0.1", 1))
    tags = []
    for port in range(2, 3000):
        own = senders.tag(regular)
        tags.append(senders.tag(Peer(("127.0.0.1", port))))
        assert tags[-1] not in [own, *tags[-2 * MAX_SENDERS + 1 : -1]]
    assert len(senders.by_tag) == MAX_SENDERS
    assert set(map(ingress_of, tags)) == {3}


def cut(data, lengths, largest):
    cutter, datagrams = Cutter(), []
    for length in [*lengths, len(data)]:
        datagrams += cutter.cut(data[:length], largest)
        data = data[length:]
    return datagrams, cutter.rest


def transport_stream(packets):
    return b"".join(b"G" + message(number, TS_PACKET - 1) for number in range(packets))


LENGTHS = st.lists(st.integers(1, 3000), max_size=12)


@given(LENGTHS, st.sampled_from([100, 1200, 1316, 9000]))
def test_mpeg_ts_is_cut_at_whole_packets_however_it_comes(lengths, largest):
    datagrams, rest = cut(data := transport_stream(50), [200, *lengths], largest)
    assert (b"".join(datagrams), rest) == (data, b"")
    assert all(len(each) % TS_PACKET == 0 for each in datagrams)
    assert max(map(len, datagrams)) <= min(max(largest, TS_PACKET), 1316)


def test_a_stream_that_starts_inside_a_packet_falls_into_step():
    datagrams, _ = cut(transport_stream(50)[100:], [], 1316)
    assert list(map(len, datagrams)) == [88] + [1316] * 7
    datagrams, _ = cut(transport_stream(50)[100:], [TS_PACKET] * 49, 1316)
    assert [(each[:1], len(each)) for each in datagrams[4:]] == [(b"G", TS_PACKET)] * 46


@given(st.lists(st.sampled_from([b"G", b"text\n", bytes(187), transport_stream(4)])), LENGTHS)
def test_every_byte_comes_out_in_order(parts, lengths):
    datagrams, rest = cut(data := b"".join(parts), lengths, 1316)
    assert b"".join(datagrams) + rest == data
    assert len(rest) < TS_PACKET
    assert all(0 < len(each) <= 1316 for each in datagrams)


def test_other_bytes_do_not_wait():
    assert cut(b"GPS fix\nGGG\n", [8], 1316) == ([b"GPS fix\n", b"GGG\n"], b"")
