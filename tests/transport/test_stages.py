"""The table at the head of connection.py names the objects that a message really passes."""

import asyncio
import re
import sys

from midaslink.transport import Message, connect, serve
from midaslink.transport.connection import connection

from support.udp import ANY

ROWS = [line for line in connection.__doc__.splitlines() if line.startswith("    ")][1:]
OUT = [row.split()[0] for row in ROWS]
IN = [row[52:].split()[0] for row in ROWS if row[52:]]

DATA = b"follow this message"

RECORDS = {"Message", "Sent"}
UNSEEN = {"SendQueue", "encoder"}
"""A path with room needs no queue, and a profiler cannot look into C."""


def stage_of(owner):
    """Coders are listed by their job, and a listener fits a protocol."""
    names = [each.__name__ for each in type(owner).__mro__]
    jobs = re.findall("Encoder|Decoder|Listener", names[0])
    names += [*jobs, *map(str.lower, jobs)]
    return next((name for name in names if name in OUT + IN), names[0])


def holds(value, depth=4):
    value = getattr(value, "data", b"") if isinstance(value, Message) else value
    if depth and isinstance(value, (list, tuple)):
        return any(holds(each, depth - 1) for each in value)
    return isinstance(value, bytes) and DATA in value


async def test_the_table_and_its_notes_name_all_that_is_given_a_message_and_no_more():
    handlers, got = set(), asyncio.get_running_loop().create_future()

    def watch(frame, event, result):
        if event in ("c_call", "c_return"):
            return
        values = frame.f_locals
        if "midaslink" in type(owner := values.get("self")).__module__ and (
            holds(result) or any(map(holds, values.values()))
        ):
            handlers.add(stage_of(owner))

    async def receive(session):
        got.set_result(await session.recv())

    async with serve(receive, f"udp://{ANY}") as server, connect(server.url, deadline=1) as client:
        sys.setprofile(watch)
        try:
            await client.send(DATA)
            assert (await got).data == DATA
        finally:
            sys.setprofile(None)
    beside_it = set(re.findall(r"`(\w+)`", connection.__doc__))
    assert handlers - RECORDS <= {*OUT, *IN, *beside_it}
    assert {*OUT, *IN} - handlers <= UNSEEN
