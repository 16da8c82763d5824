"""The shortcuts of real tunnels, on loopback."""

import asyncio
import gc
import os
import weakref
from contextlib import closing, suppress
from math import inf
from time import monotonic

import pytest

from midaslink.transport import SessionClosedError, connect
from midaslink.transport.aio import timer
from midaslink.transport.aio.interfaces import Exit
from midaslink.transport.aio.uplink import Uplink
from midaslink.transport.express.express import Express
from midaslink.transport.inputs.address import Path
from midaslink.transport.inputs.paths import parse_path
from midaslink.transport.inputs.routes import plan_routes
from midaslink.transport.session.sending import permits
from midaslink.transport.tunnel.manifest import pack_manifest
from midaslink.transport.tunnel.opening import open_tunnel

from support.samples import KEY, message
from support.tunnels import Ends, entrance, received, until
from support.udp import ANY, name, udp


@pytest.fixture(autouse=True)
def _any_stream_is_dense(monkeypatch):
    """However busy this machine is."""
    monkeypatch.setattr(permits, "DENSE", 0.04)


class Source:
    def __init__(self, ends, tunnel):
        self._socket, self._tunnel, self.sent = ends.udp(), tunnel, []

    async def play(self, count):
        for _ in range(count):
            self.sent.append(message(len(self.sent), 1000))
            self._socket.sendto(self.sent[-1], entrance(self._tunnel))
            await asyncio.sleep(0.002)

    async def play_until(self, condition):
        while not condition():
            await self.play(1)


def express_of(tunnel) -> Express:
    return tunnel._passages[0].conduit.express


def is_dispatching(tunnel):
    """Whether a datagram has left that the session does not know of yet."""
    shortcut = express_of(tunnel)._dispatching
    return bool(shortcut and shortcut.dispatcher.messages)


def is_forwarding(tunnel):
    shortcut = express_of(tunnel)._forwarding
    return bool(shortcut and shortcut.forwarder.messages)


async def read(sink, count):
    return [(await received(sink))[0] for _ in range(count)]


def descriptors():
    return len(os.listdir("/dev/fd"))


async def test_a_second_viewer_gets_the_feed_from_when_it_joins_and_the_first_misses_nothing():
    async with Ends() as ends:
        server, first, second = await ends.server(listen=[ANY]), ends.udp(), ends.udp()
        await ends.client(server.url, forward=[name(first)])
        await until(lambda: server._passages)
        source = Source(ends, server)
        await source.play_until(lambda: is_dispatching(server))
        joining = asyncio.create_task(ends.client(server.url, forward=[name(second)]))
        await source.play_until(lambda: len(server._passages) == 2)
        assert not express_of(server)._dispatching
        since, viewer = len(source.sent), await joining
        await source.play(30)
        assert await read(first, len(source.sent)) == source.sent
        start = source.sent.index(*await read(second, 1))
        assert start <= since
        assert await read(second, len(source.sent) - start - 1) == source.sent[start + 1 :]
        await viewer.session.close()
        await source.play_until(lambda: is_dispatching(server))


async def test_after_a_redirect_each_datagram_has_gone_to_one_target():
    async with Ends() as ends:
        old, new = ends.udp(), ends.udp()
        server = await ends.server(forward=[name(old)])
        source = Source(ends, await ends.client(server.url, listen=[ANY]))
        await source.play_until(lambda: server._passages and is_forwarding(server))
        server.aim(*server.targets, new.getsockname())
        before = server._passages[0].conduit.stream.counters.direct
        await source.play_until(lambda: is_forwarding(server))
        assert await read(old, before) + await read(new, len(source.sent) - before) == source.sent


async def test_stats_count_what_a_shortcut_has_just_carried():
    async with Ends() as ends:
        server = await ends.server(forward=[name(ends.udp())])
        client = await ends.client(server.url, listen=[ANY])
        await Source(ends, client).play_until(lambda: is_dispatching(client))
        counted = client._passages[0].conduit.stream.counters.sent
        assert client.session.stats.sent > counted


@pytest.mark.parametrize("upstream", [True, False], ids=["to the server", "from the server"])
async def test_a_close_agrees_the_totals_and_leaves_no_descriptor_and_no_cycle(upstream):
    async with Ends() as ends:
        sink, before = ends.udp(), descriptors()
        async with Ends() as inner:
            routes = [{"listen": [ANY]}, {"forward": [name(sink)]}]
            server = await inner.server(**routes[upstream])
            client = await inner.client(server.url, **routes[not upstream])
            await until(lambda: server._passages)
            sender, receiver = (client, server) if upstream else (server, client)
            source = Source(inner, sender)
            await source.play_until(lambda: is_dispatching(sender) and is_forwarding(receiver))
            served = weakref.ref(server._passages[0].conduit.stream)
            gc.disable()
            ends.callback(gc.enable)
            await client.session.close()
            stats = client.session.stats
            sent, got = (stats, stats.peer) if upstream else (stats.peer, stats)
            assert sent.sent == got.direct > 0
            assert await read(sink, sent.sent) == source.sent[: sent.sent]
        assert descriptors() == before
        await asyncio.sleep(0)
        assert served() is None


@pytest.fixture(params=["descriptor", "loop"])
def _either_timer(request, monkeypatch):
    if request.param == "loop":
        monkeypatch.setattr(timer, "_open_file", lambda: None)


@pytest.mark.usefixtures("_either_timer")
@pytest.mark.parametrize("cancelled", [False, True], ids=["pause", "tunnel cancelled"])
async def test_the_last_repairs_leave_although_nothing_else_wakes_the_session(cancelled):
    async with Ends() as ends:
        server, routes = await ends.server(forward=[name(ends.udp())]), plan_routes([ANY], [])
        client = await ends.enter_async_context(open_tunnel(routes, serving=False))
        session = await connect(server.url, key=KEY, deadline=0.3, _greeting=pack_manifest(routes))
        running = asyncio.create_task(client.run(session))
        await until(lambda: client._passages)
        conduit = client._passages[0].conduit
        await Source(ends, client).play_until(lambda: is_dispatching(client))
        with Deaf(session):
            coder = conduit.stream.sender._coder
            coder.checks, coder.span = 0.01, 0.02
            dispatcher = express_of(client)._dispatching.dispatcher
            assert dispatcher.take([b"last"], dispatcher.journal[-1][-1])
            assert coder.wake_at < inf
            if cancelled:
                running.cancel()
            await until(lambda: coder.wake_at == inf)
        await session.close()
        with suppress(SessionClosedError, asyncio.CancelledError):
            await running


class Deaf:
    """Neither the peer's packets nor the session's usual alarm wake it meanwhile."""

    def __init__(self, session):
        self._driver = session._driver
        [self._uplink] = self._driver.port._uplinks.values()

    def __enter__(self):
        self._hear, self._uplink._on_packets = self._uplink._on_packets, lambda *_: None
        self._driver._alarm.cancel()

    def __exit__(self, *_):
        self._uplink._on_packets = self._hear


@pytest.mark.usefixtures("_either_timer")
async def test_a_timer_rings_once_at_the_time_last_set_and_never_after_its_close():
    rings, before = [], descriptors()
    with closing(timer.Timer(lambda: rings.append(monotonic()))) as moved:
        moved.set(monotonic())
        moved.set(due := monotonic() + 0.02)
        await until(lambda: rings)
        await asyncio.sleep(0.01)
        moved.set(monotonic())
    await asyncio.sleep(0.01)
    assert len(rings) == 1
    assert rings[0] >= due
    assert descriptors() == before


async def test_packets_from_a_server_that_was_dialled_by_name_find_their_shortcut():
    """Towards another machine the socket is bound to no address, as a server's may be."""
    heard, offered = [], []
    with udp() as server:
        remote = server.getsockname()
        spec = parse_path(f"udp://localhost:{remote[1]}")
        way = Exit(address="0.0.0.0")
        with closing(Uplink(spec, way, None, lambda packets, _: heard.append(packets))) as uplink:
            uplink.reach([remote])
            uplink.send([b"hello"], Path(remote))
            uplink.port.shortcuts[Path(remote)] = lambda packets, _: not offered.append(packets)
            _, client = await received(server)
            while not offered and len(heard) < 50:  # one that has waited takes no shortcut
                server.sendto(b"answer", client)
                await asyncio.sleep(0.001)
    assert offered
