"""Plain UDP through the injector: what a program gets with no midaslink at all."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import ExitStack, asynccontextmanager, closing
from typing import Any

from midaslink.transport.inputs.address import Path, parse_address
from midaslink.transport.netem.impairment import Impairment
from midaslink.transport.netem.relay import open_relay
from midaslink.transport.netem.settings import Netem


class _Listener(asyncio.DatagramProtocol):
    def __init__(self, receive: Callable[[bytes], None]) -> None:
        self._receive = receive

    def datagram_received(self, data: bytes, _: Any) -> None:
        self._receive(data)


@asynccontextmanager
async def bare_udp(
    link: Impairment[Path], receive: Callable[[bytes], None]
) -> AsyncIterator[Callable[[bytes], None]]:
    """Gives a function that sends one datagram. Those that survive `link` go to `receive`."""
    loop = asyncio.get_running_loop()
    with ExitStack() as opened:
        listener, _ = await loop.create_datagram_endpoint(
            lambda: _Listener(receive), local_addr=("127.0.0.1", 0)
        )
        opened.callback(listener.close)
        target = f"127.0.0.1:{listener.get_extra_info('sockname')[1]}"
        relay = await open_relay("127.0.0.1:0", target, link, Impairment[Path](Netem()))
        opened.enter_context(closing(relay))
        host, port = parse_address(relay.address)
        sender, _ = await loop.create_datagram_endpoint(
            asyncio.DatagramProtocol, remote_addr=(host, port)
        )
        opened.callback(sender.close)
        yield sender.sendto
