"""For tests of sessions on real sockets."""

import asyncio


async def echo(session):
    async for message in session:
        await session.send(message.data)


async def until(condition):
    while not condition():
        await asyncio.sleep(0.01)
