"""Peers with nothing added: bare.py relay FROM TO, and the rate of aioquic's datagrams."""

import asyncio
import ssl
import sys
from time import perf_counter

import uvloop

HOST = "127.0.0.1"


async def relay(source, target):
    class Forward(asyncio.DatagramProtocol):
        def datagram_received(self, data, address):
            out.sendto(data)

    loop = asyncio.get_running_loop()
    out, _ = await loop.create_datagram_endpoint(
        asyncio.DatagramProtocol, remote_addr=(HOST, target)
    )
    into, _ = await loop.create_datagram_endpoint(Forward, local_addr=(HOST, source))
    into.get_extra_info("socket").setsockopt(1, 8, 4 << 20)  # SOL_SOCKET, SO_RCVBUF
    await asyncio.Event().wait()


async def pump(send, received, count):
    """Packets a second, with a bounded number on their way."""
    start = perf_counter()
    async with asyncio.timeout(60):
        for sent in range(count):
            send()
            while sent - received() > 64:
                await asyncio.sleep(0)
    return count / (perf_counter() - start)


async def aioquic_rate(data, count, certificate):
    from aioquic.asyncio import QuicConnectionProtocol, connect, serve
    from aioquic.quic.configuration import QuicConfiguration
    from aioquic.quic.events import DatagramFrameReceived

    class Counting(QuicConnectionProtocol):
        received = 0

        def quic_event_received(self, event):
            Counting.received += isinstance(event, DatagramFrameReceived)

    common = {"alpn_protocols": ["bare"], "max_datagram_frame_size": 65_535}
    serving = QuicConfiguration(is_client=False, **common)
    serving.load_cert_chain(certificate, certificate)
    server = await serve(HOST, 0, configuration=serving, create_protocol=Counting)
    socket = server._transport.get_extra_info("socket")
    socket.setsockopt(1, 8, 4 << 20)
    dialling = QuicConfiguration(verify_mode=ssl.CERT_NONE, **common)
    async with connect(HOST, socket.getsockname()[1], configuration=dialling) as client:

        def send():
            client._quic.send_datagram_frame(data)
            client.transmit()

        rate = await pump(send, lambda: Counting.received, count)
    server.close()
    return rate


if __name__ == "__main__":
    uvloop.run(relay(*map(int, sys.argv[2:])))
