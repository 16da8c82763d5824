"""Addresses, errors and clean-up on real loopback sockets, on both carriers."""

import asyncio
import logging
import os
import socket
import time
from random import Random

import pytest
import uvloop

from midaslink.fec import ConfigError
from midaslink.transport import SessionLostError, connect, serve
from midaslink.transport.aio.sockets import opening
from midaslink.transport.endpoint.address import parse_url

from support.samples import KEY, certificate, message
from support.udp import has_ipv6

IPV6 = pytest.mark.skipif(not has_ipv6(), reason="this machine has no IPv6 loopback")
LINUX = pytest.mark.skipif(not os.path.exists("/proc/self/fd"), reason="needs Linux")

pytestmark = pytest.mark.parametrize("carrier", ["udp", "quic"])


async def echo(session):
    async for each in session:
        await session.send(each.data)


def dial(server, host="127.0.0.1", **options):
    url = parse_url(server.url)
    options = {"deadline": 1, "pin": server.pin, "key": KEY} | options
    return connect(f"{url.carrier}://{host}:{url.address.port}", **options)


def listen(carrier, handler=echo, host="127.0.0.1", **options):
    return serve(handler, f"{carrier}://{host}:0", key=KEY, **options)


async def round_trip(session, size=100):
    await session.send(message(size, size))
    assert (await session.recv()).data == message(size, size)


@pytest.mark.parametrize(
    ("listening", "dialled"),
    [
        pytest.param("0.0.0.0", "127.0.0.2", marks=LINUX),
        pytest.param("[::]", "127.0.0.2", marks=[IPV6, LINUX]),
        pytest.param("[::]", "[::1]", marks=IPV6),
        pytest.param("[::1]", "[::1]", marks=IPV6),
        ("", "127.0.0.1"),
        ("localhost", "localhost"),
    ],
)
async def test_a_server_answers_from_the_address_that_was_dialled(carrier, listening, dialled):
    # A client does not hear an answer from any other address.
    async with await listen(carrier, host=listening) as server, dial(server, dialled) as session:
        for size in (0, 1, 1316, 1472, 65_507):
            await round_trip(session, size)


@pytest.mark.parametrize("rest", ["::1:9000", "127.0.0.1", "[::1]", "host:99999", "[x]:1", "a b:1"])
def test_a_malformed_address_shows_a_valid_one(carrier, rest):
    with pytest.raises(
        ConfigError, match=r"such as udp://127\.0\.0\.1:9000 or quic://\[::1\]:9000"
    ):
        connect(f"{carrier}://{rest}")


def test_on_uvloop_a_client_that_meets_a_closed_port_still_hears_the_server_later(carrier):
    async def main():
        async with await listen(carrier, cert_file=cert_file) as server:
            pass
        connecting = asyncio.ensure_future(dial(server, timeout=5))
        await asyncio.sleep(0.3)
        async with (
            await serve(echo, server.url, key=KEY, cert_file=cert_file),
            await connecting as session,
        ):
            await round_trip(session)

    cert_file = certificate() if carrier == "quic" else None
    uvloop.run(main())


async def test_a_jump_of_the_wall_clock_changes_nothing(carrier, monkeypatch):
    async with await listen(carrier) as server, dial(server) as session:
        await round_trip(session)
        monkeypatch.setattr(time, "time", lambda: 0.0)
        await round_trip(session)
    assert (session.stats.direct, session.stats.peer.direct) == (2, 2)


async def test_one_peers_closed_port_disturbs_no_other_and_floods_no_log(carrier, caplog):
    async def chatter(session):
        await session.send((await session.recv()).data)
        for _ in range(200):
            await session.send(b"more")
            await asyncio.sleep(0.001)

    caplog.set_level(logging.DEBUG, "midaslink")
    async with await listen(carrier, chatter, idle_timeout=2) as server:
        vanishing = await dial(server)
        await round_trip(vanishing)
        vanishing._driver.sockets.close()
        vanishing._break_off()
        async with dial(server) as session:
            await round_trip(session)
            assert len([each async for each in session]) == 200
    assert len(caplog.records) <= 1


@LINUX
async def test_an_overflow_of_the_kernels_buffer_is_counted_apart(carrier, monkeypatch):
    monkeypatch.setattr(opening, "BUFFER_SIZE", 20_000)

    async def flood(session):
        """Each message leaves by itself, since the kernel counts a batch as one drop."""
        await session.recv()
        for _ in range(150):
            await session.send(bytes(1000))
        await asyncio.sleep(0.1)

    async with await listen(carrier, flood) as server, dial(server, code="none") as session:
        await session.send(b"go")
        await asyncio.sleep(0.3)
    stats = session.stats
    assert stats.lost > 50
    assert stats.lost <= stats.dropped["receive_buffer"] <= stats.lost + 5


async def test_a_clamped_buffer_gives_one_warning(carrier, monkeypatch, caplog):
    monkeypatch.setattr(opening, "receive_buffer", lambda sock: 212_992)
    opening.warn_of_small_buffer.cache_clear()
    async with await listen(carrier) as server, dial(server):
        pass
    assert caplog.text.count("sysctl -w") == 1


async def test_garbage_sent_to_a_live_server_changes_only_a_counter(carrier):
    rng = Random(1)
    async with await listen(carrier) as server, dial(server) as session:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
            for _ in range(20):
                for _ in range(50):
                    sock.sendto(rng.randbytes(rng.randrange(1400)), session.peer)
                await round_trip(session)
        assert sum(server.rejected.values()) > 950
    assert session.stats.peer.missed == 0


async def test_send_waits_and_send_nowait_drops_under_a_cap(carrier):
    async with await listen(carrier) as server, dial(server, max_rate=4e6) as session:
        accepted = [session.send_nowait(bytes(1000)) for _ in range(500)]
        assert 50 < sum(accepted) < 300
        assert session.stats.dropped["full_queue"] == accepted.count(False)
        for _ in range(50):
            await session.send(bytes(1000))
    assert session.stats.peer.lost == 0


@LINUX
async def test_cancellation_and_a_handler_that_raises_leak_nothing(carrier, caplog):
    endings = []

    async def handler(session):
        try:
            if (await session.recv()).data == b"raise":
                raise RuntimeError("a bug in the handler")
        except SessionLostError as error:
            endings.append(str(error))

    async def client(steps):
        async with dial(server):
            steps.set()
            await asyncio.sleep(60)

    await asyncio.to_thread(int)  # the loop's own descriptors exist from here on
    before = len(os.listdir("/proc/self/fd"))
    async with await listen(carrier, handler) as server:
        async with dial(server) as session:
            await session.send(b"raise")
            assert [each async for each in session] == []
        for turns in (1, 3, 6, 10, 20, None):
            task = asyncio.create_task(client(inside := asyncio.Event()))
            await asyncio.wait_for(inside.wait(), 5) if turns is None else None
            for _ in range(turns or 10):
                await asyncio.sleep(0.0005)
            task.cancel()
            await asyncio.wait([task])
        await asyncio.sleep(0.1)
    assert len(os.listdir("/proc/self/fd")) == before
    assert "a bug in the handler" in caplog.text
    assert endings[-1] == "the peer broke off the session"


async def test_closing_a_server_ends_its_sessions_cleanly_and_cancels_a_stuck_handler(carrier):
    async with await listen(carrier, lambda session: asyncio.sleep(60)) as server:
        session = await dial(server)
        await asyncio.sleep(0.05)
    assert [each async for each in session] == []
    await session.close()
