"""Real installs of the released commits, which `make releases` builds."""

import asyncio
from hashlib import shake_128

import pytest

from .tools import ROOT

FIRST, SECOND = RELEASES = "539d041", "e2b4f4c"


def installed(release):
    """The environment in which the commands are that release's. Without it, the test skips."""
    if not (folder := ROOT / "build" / "releases" / release).exists():
        pytest.skip("run make releases")
    return {"PYTHONPATH": str(folder)}


async def send_test_stream(session, count, size, interval):
    """The messages that every release's `recv` takes for intact."""
    for sequence in range(count):
        await session.send(shake_128(f"{sequence} {size}".encode()).digest(size))
        await asyncio.sleep(interval)
