"""Tunnels in one process, on loopback."""

import asyncio
import weakref
from contextlib import AsyncExitStack, suppress

from midaslink.apps.commands.tunnel.routes import plan_routes
from midaslink.transport import SessionClosedError, connect, serve
from midaslink.transport.tunnel.opening import open_tunnel
from midaslink.transport.tunnel.routes import pack_manifest

from .samples import KEY
from .udp import ANY, udp


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.005)


async def received(sock):
    sock.setblocking(False)
    return await asyncio.wait_for(asyncio.get_running_loop().sock_recvfrom(sock, 70_000), 30)


def entrance(tunnel, place=0):
    return tuple([*tunnel.ports._ports.values()][place].address)


def sessions(tunnel):
    """How many it carries."""
    return len(tunnel._sessions)


class Ends(AsyncExitStack):
    def udp(self):
        return self.enter_context(udp())

    async def server(self, listen=(), forward=(), metrics=None, **options):
        routes = plan_routes(listen, forward)
        tunnel = await self.enter_async_context(open_tunnel(routes, serving=True, metrics=metrics))
        options |= {"key": KEY, "metrics": metrics, "_greeting": pack_manifest(routes)}

        async def run(session):
            tunnel.session = weakref.proxy(session)  # the latest, which must still be freed
            await tunnel.run(session)

        server = await self.enter_async_context(serve(run, f"udp://{ANY}", **options))
        tunnel.url = server.url
        return tunnel

    async def client(self, url, listen=(), forward=(), **options):
        routes = plan_routes(listen, forward)
        tunnel = await self.enter_async_context(open_tunnel(routes, serving=False))
        options = {"key": KEY, "deadline": 2, "_greeting": pack_manifest(routes)} | options
        tunnel.session = await connect(url, **options)
        running = asyncio.create_task(tunnel.run(tunnel.session))

        @self.push_async_callback
        async def close():
            await tunnel.session.close()
            with suppress(SessionClosedError):
                await running

        await until(lambda: sessions(tunnel))
        return tunnel
