"""The public interface, on real loopback sockets."""

import asyncio
import gc
import weakref

import pytest
import uvloop

from midaslink.fec import ConfigError, FrameTooLargeError
from midaslink.transport import (
    ConnectError,
    RefusedError,
    SessionClosedError,
    connect,
    inject,
    serve,
)

from support.samples import MIDAS, message

ANYWHERE = "udp://127.0.0.1:0"
ROOMY = {"code": MIDAS, "interval": 0.002, "deadline": 5}


async def echo(session):
    async for each in session:
        await session.send(each.data)


async def echoed_through_loss():
    lossy = "delay 5ms loss 2% seed 3"
    async with (
        await serve(echo, ANYWHERE) as server,
        inject(server.url.removeprefix("udp://"), lossy, reverse=lossy) as address,
        connect(f"udp://{address}", **ROOMY) as session,
    ):
        for sequence in range(300):
            await session.send(message(sequence))
            await asyncio.sleep(0.001)
        replies = [await session.recv() for _ in range(300)]
    assert [reply.data for reply in replies] == [message(n) for n in range(300)]
    assert session.stats.recovered == sum(reply.recovered for reply in replies) > 0
    assert session.stats.peer.direct + session.stats.peer.recovered == session.stats.sent == 300


async def test_an_echo_through_the_injector():
    await echoed_through_loss()


def test_the_same_on_uvloop():
    uvloop.run(echoed_through_loss())


async def test_many_sessions_share_a_port_each_with_its_own_code():
    async def client(number):
        code = [MIDAS, "none", "reshaped:M=4,B=6,T=2"][number % 3]
        async with connect(server.url, code=code, deadline=5) as session:
            for _ in range(5):
                await session.send(message(number))
            return [(await session.recv()).data for _ in range(5)]

    async with await serve(echo, ANYWHERE) as server:
        replies = await asyncio.gather(*map(client, range(30)))
    assert replies == [[message(number)] * 5 for number in range(30)]


async def test_a_tight_loop_of_sends_loses_nothing():
    async def count(session):
        counts.append(len([each async for each in session]))

    counts = []
    async with await serve(count, ANYWHERE) as server, connect(server.url, **ROOMY) as session:
        for _ in range(20_000):
            await session.send(b"x" * 600)
    assert counts == [20_000]


async def test_the_server_may_speak_first_and_close():
    async def greet(session):
        await session.send(b"")
        await session.send(b"bye")

    async with await serve(greet, ANYWHERE) as server:
        session = await connect(server.url, **ROOMY)
        assert [each.data async for each in session] == [b"", b"bye"]
        for call in (session.recv, lambda: session.send(b"x")):
            with pytest.raises(SessionClosedError, match="closed"):
                await call()
        await session.close()


async def test_a_refused_frame_leaves_the_session_usable():
    async with await serve(echo, ANYWHERE) as server, connect(server.url, **ROOMY) as session:
        with pytest.raises(FrameTooLargeError) as refusal:
            await session.send(bytes(1316))
        await session.send(bytes(refusal.value.limit))
        assert len((await session.recv()).data) == session.max_size


async def test_a_cancelled_recv_loses_no_message():
    async with await serve(echo, ANYWHERE) as server, connect(server.url, **ROOMY) as session:
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(session.recv(), 0.01)
        await session.send(b"one")
        assert (await session.recv()).data == b"one"


async def test_no_server_and_a_taken_port_are_named():
    async with await serve(echo, ANYWHERE) as server:
        with pytest.raises(ConfigError, match=r"cannot listen on 127\.0\.0\.1:\d+: .* in use"):
            await serve(echo, server.url)
    with pytest.raises(ConnectError, match="no answer"):
        await connect(server.url, code="none", timeout=0.2)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"interval": 0}, "interval must be at least"),
        ({"interval": 10}, "in seconds"),
        ({"deadline": float("nan")}, "deadline"),
        ({"delivery": "fast"}, "ordered, immediate, playout"),
        ({"mtu": 100}, "MTU must be from 576"),
        ({"code": "smds:k=100,n=400,T=2", "mtu": 576}, "more symbols a packet than fit"),
    ],
)
async def test_options_that_cannot_work_are_refused(options, cause):
    async with await serve(echo, ANYWHERE) as server:
        with pytest.raises(ConfigError, match=cause):
            await connect(server.url, **{"code": MIDAS} | options)


async def test_a_deadline_alone_carries_a_large_message_both_ways():
    data = message(0, 4 << 20)
    async with await serve(echo, ANYWHERE) as server, connect(server.url, deadline=3) as session:
        await session.send(data)
        assert (await session.recv()).data == data
        assert str(session.code) == "elastic:deadline=3s,burst=auto"


async def test_an_ended_session_is_freed_without_the_garbage_collector():
    async def watched(session):
        streams.append(weakref.ref(session._connection))
        await echo(session)

    streams = []
    gc.disable()
    try:
        async with await serve(watched, ANYWHERE) as server:
            session = await connect(server.url, code=MIDAS)
            streams.append(weakref.ref(session._connection))
            await session.close()
            del session
        await asyncio.sleep(0.01)
        assert [each() for each in streams] == [None, None]
    finally:
        gc.enable()


async def test_a_refusal_for_good_differs_from_one_that_may_pass():
    async with await serve(echo, ANYWHERE, key=bytes(32), max_sessions=1) as server:
        with pytest.raises(RefusedError):
            await connect(server.url, key=bytes(range(32)))
        async with connect(server.url, key=bytes(32)):
            with pytest.raises(ConnectError) as full:
                await connect(server.url, key=bytes(32))
    assert not isinstance(full.value, RefusedError)


@pytest.mark.parametrize("carrier", ["udp", "quic"])
async def test_serve_inject_and_connect_chain_by_url(carrier):
    async with (
        serve(echo, f"{carrier}://127.0.0.1:0") as server,
        inject(server.url, "delay 1ms") as url,
        connect(url, pin=server.pin) as session,
    ):
        await session.send(b"x")
        assert (await session.recv()).data == b"x"
    assert url != server.url
    await (await asyncio.create_task(serve(echo, server.url))).close()  # the port is free again


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda url: connect(url, max_rate="4mbit"), "max_rate must be a number.*bit/s"),
        (lambda url: connect(url, timeout=None), "^timeout must be a number"),
        (lambda url: connect(url, idle_timeout=None), "idle_timeout must be a number"),
        (lambda url: connect(url, metrics="127.0.0.1:9100"), "must be a Collector"),
        (lambda url: connect(url, key="midaslink.key"), "; give a key file as a pathlib.Path"),
        (lambda url: connect(None), "None is not a URL"),
        (lambda url: serve(ANYWHERE, echo), "the handler comes first"),
        (lambda url: serve(echo, ANYWHERE, metrics="127.0.0.1:9100"), "must be a Collector"),
        (lambda url: serve(echo, ANYWHERE, max_sessions=None), "max_sessions must be a number"),
        (lambda url: inject(url, "", metrics="127.0.0.1:9100"), "must be a Collector"),
    ],
)
async def test_an_argument_of_the_wrong_kind_is_named(mistake, cause):
    async with serve(echo, ANYWHERE) as server:
        with pytest.raises(ConfigError, match=cause):
            async with mistake(server.url):
                pass
