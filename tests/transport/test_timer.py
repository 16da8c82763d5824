"""The timer that shortcuts move, on a descriptor and on the loop."""

import asyncio
import errno
import os
import sys
from contextlib import closing
from math import inf
from time import monotonic
from types import SimpleNamespace

import pytest

from midaslink.transport.aio.timer import Timer
from midaslink.transport.native import compiled

SOON, AWHILE = 0.01, 0.04


def no_descriptor():
    raise OSError(errno.EMFILE, os.strerror(errno.EMFILE))


@pytest.fixture(
    autouse=True,
    params=[compiled.extension, None, SimpleNamespace(TimerFile=no_descriptor)],
    ids=["with C", "without C", "with no descriptor left"],
)
def extension(request, monkeypatch):
    monkeypatch.setattr(compiled, "extension", request.param)


@pytest.mark.parametrize("earlier", [inf, -1, SOON / 5, 60, 1e10])
async def test_it_rings_once_for_the_time_that_was_set_last(earlier):
    rings = asyncio.Queue()
    with closing(Timer(lambda: rings.put_nowait(monotonic()))) as timer:
        timer.set(monotonic() + earlier)
        timer.set(due := monotonic() + SOON)
        assert due <= await rings.get() < due + 30
        await asyncio.sleep(SOON)
        assert rings.empty()


@pytest.mark.parametrize("past", [0, -5, -inf])
async def test_a_time_that_is_past_rings_and_the_callback_may_set_the_next(past):
    rings = asyncio.Queue()

    def ring():
        rings.put_nowait(None)
        timer.set(past)

    with closing(Timer(ring)) as timer:
        timer.set(past)
        for _ in range(3):
            await rings.get()


@pytest.mark.parametrize("stop", [lambda timer: timer.set(inf), Timer.close])
async def test_it_is_silent_once_it_is_stopped(stop):
    rings = []
    timer = Timer(lambda: rings.append(None))
    timer.set(monotonic() + SOON)
    stop(timer)
    await asyncio.sleep(AWHILE)
    assert not rings
    if stop is not Timer.close:
        timer.close()


@pytest.mark.skipif(sys.platform != "linux", reason="it counts descriptors in /proc")
async def test_it_holds_a_descriptor_only_with_c_and_until_it_is_closed():
    def descriptors():
        return set(os.listdir("/proc/self/fd"))

    before, in_c = descriptors(), isinstance(compiled.extension, type(os))
    with closing(timer := Timer(print)):
        assert len(descriptors() - before) == in_c
    assert descriptors() <= before, timer
