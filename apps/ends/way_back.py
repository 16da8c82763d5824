"""Says so when a session's way back has died, which would else look like a quiet link."""

import logging
from contextlib import AbstractAsyncContextManager, nullcontext
from time import monotonic

from midaslink.transport import Session
from midaslink.transport.aio.session import stream_of
from midaslink.transport.inputs.address import Address
from midaslink.transport.session.stream import KEEP_ALIVE

from ..process.running import every

SILENCE = 4 * KEEP_ALIVE
"""Seconds. An idle session on a lossy link often misses a few keep-alives in a row."""

CONVINCING = 3
"""Looks in a row, a keep-alive apart. The first report after any outage says that the client has
heard nothing."""

_REMEDY = "for a link with no way back, give both ends --one-way and a udp:// URL"

log = logging.getLogger("midaslink")


def minding_the_way_back(session: Session, *, serving: bool) -> AbstractAsyncContextManager[None]:
    """A client cannot tell that from a dead link. A server can, by what the client reports."""
    stream, looks = stream_of(session), 0

    def look() -> None:
        nonlocal looks
        silence = stream.silent_for(monotonic())
        if serving:
            dead = silence < 2 * KEEP_ALIVE and stream.unheard_for > SILENCE
            news = "%s is heard here but hears nothing from here, so the way back is dead; %s"
        else:
            dead = silence > SILENCE
            news = "nothing comes back from %s: it is down, or the link is, or the way back; %s"
        if looks >= CONVINCING and not dead and silence < KEEP_ALIVE:
            log.info("the link to %s works both ways again", Address(*session.peer))
        looks = looks + 1 if dead else 0
        if looks == CONVINCING:
            log.warning(news, Address(*session.peer), _REMEDY)

    return every(KEEP_ALIVE, look) if stream.sends and stream.hears else nullcontext()
