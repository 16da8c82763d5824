"""The parts of the bounds on memory, and a real server's limit."""

import gc
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from midaslink.fec import ConfigError, spec
from midaslink.fec.units import parse_memory
from midaslink.transport import RefusedError, connect, serve
from midaslink.transport.connection import memory
from midaslink.transport.connection.memory import MIB, default_limit

from support.allocations import allocations
from support.commands import started
from support.pair.insides import unverified_code
from support.samples import LARGE


def test_a_peers_code_is_refused_before_its_tables_are_built_and_is_shared(monkeypatch):
    monkeypatch.setattr(spec, "MAX_PEER_TABLES", 2 * MIB)
    with allocations():
        with pytest.raises(ConfigError, match="tables are over the limit of 2 MiB"):
            spec.peer_code("smds:M=86,T=22,k=2,n=20", 0)
        assert tracemalloc.get_traced_memory()[1] < 8 * MIB
    assert spec.peer_code("ms:T=9,B=7", 0) is spec.peer_code("ms:B=7,T=9", 0)


@given(st.floats(0.01, 10), st.floats(0.001, 1), st.integers(1, 10**7))
def test_steady_traffic_is_its_rate_times_the_deadline_until_it_has_long_stopped(
    deadline, gap, rate
):
    traffic, gap = memory._Traffic(deadline, 0.0), max(gap, deadline / 50)
    for step in range(1, 100):
        traffic.observe(total := rate * step * gap, step * gap)
    assert traffic.peak == pytest.approx(rate * deadline)
    for second in range(1, 200):
        traffic.observe(total, 100 * gap + second)
    assert traffic.peak == 0


@pytest.mark.parametrize("carrier", ["udp", "quic"])
async def test_memory_returns_to_the_server_when_a_session_ends(carrier):
    seen = []

    async def handler(session):
        await session.recv()
        pool = session._connection._memory._pool
        seen.append((pool, pool.held))

    gc.disable()
    try:
        async with (
            serve(handler, f"{carrier}://127.0.0.1:0", max_memory=20 * MIB) as server,
            connect(server.url, pin=server.pin) as session,
        ):
            await session.send(b"hello")
            assert [each async for each in session] == []
        [(pool, held)] = seen
        assert held > 0
        assert (pool.limit, pool.held) == (20 * MIB, 0)
    finally:
        gc.enable()


@pytest.mark.parametrize(
    ("limit", "cause"), [(512, "at least 16 MiB, not 512 bytes"), ("1GiB", "must be a number")]
)
async def test_a_bad_limit_is_named(limit, cause):
    with pytest.raises(ConfigError, match=cause):
        serve(print, "udp://127.0.0.1:0", max_memory=limit)


def test_sizes():
    assert [parse_memory(each) for each in ("512MiB", "1.5 GB")] == [512 * MIB, 1_500_000_000]
    with pytest.raises(ConfigError, match="a size with a unit"):
        parse_memory("512")


async def test_the_flag_sets_it():
    with started("recv", "udp://127.0.0.1:0", "--max-memory", "16MiB") as recv:
        url = f"udp://{recv.listening()}"
        with pytest.raises(RefusedError, match="need a --max-memory of"):
            await connect(url, code=unverified_code(LARGE))


def test_the_default_limit_has_room_for_every_session_that_is_allowed():
    assert default_limit(1024) == 1024 * MIB
    assert default_limit(4000) == 2000 * MIB
