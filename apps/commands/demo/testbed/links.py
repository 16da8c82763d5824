"""The demo's links, made so that all who are compared meet the same losses.

One spends its losses on a code's packets alone, and one carries bare UDP.
"""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import ExitStack, asynccontextmanager, closing
from dataclasses import dataclass
from math import inf
from random import Random
from typing import Any

from midaslink.fec import ConfigError, Encoder
from midaslink.fec.code import FixedCode
from midaslink.fec.kernel import framing as codec
from midaslink.fec.loss import Span
from midaslink.transport.carriers.udp.packets import HEADER
from midaslink.transport.connection.wire.packets import MEDIA, RESENT
from midaslink.transport.endpoint.address import Peer, parse_address
from midaslink.transport.netem.impairment import Impairment
from midaslink.transport.netem.relay import open_relay
from midaslink.transport.netem.settings import Netem

_LONGEST_REPORT = 160
"""Bytes in a QUIC packet with a report and an acknowledgement, and a few to spare."""


class MediaOnly(Impairment[Peer]):
    """Spares handshakes and reports, so that the loss pattern lines up for every code.

    A filler between frames, which a stalled machine causes, is lost if it falls inside a burst.
    QUIC hides what a packet carries, so there its length must tell. The elastic code's packets have
    any length, so over QUIC only its handshake is spared.
    """

    def __init__(self, netem: Netem, carrier: str, packets: int) -> None:
        """`packets` is how many the frames fill, or zero where that is not fixed."""
        super().__init__(netem)
        self.lost: list[int] = []
        self.connected = False
        self._hidden, self._packets = carrier == "quic", packets

    def push(self, packet: bytes, route: Peer, now: float) -> bool:
        number = self.tally.packets
        framed = not self._hidden and packet[0] == MEDIA and number < self._packets
        filler = framed and not codec.HEADER.unpack_from(packet, HEADER.size)[1]
        if not self._carries_media(packet) or filler:
            if filler and self.lost[-1:] == [number - 1] and self.loses.picks_next:
                return False
            if not self.fits(packet):
                return False
            self.hold(packet, route, now + self.netem.base_delay)
            return True
        if not (survives := super().push(packet, route, now)):
            self.lost.append(number)
        return survives

    def _carries_media(self, packet: bytes) -> bool:
        if not self._hidden:
            return packet[0] in (MEDIA, RESENT)
        long_header = packet[0] & 0x80
        may_be_report = self._packets and len(packet) <= _LONGEST_REPORT
        return self.connected and not (long_header or may_be_report)


def check_length_tells(code: FixedCode, size: int) -> None:
    """Raise ConfigError unless, over QUIC, such frames have packets longer than reports."""
    encoder, period = Encoder(code), code.layout.period
    slots = [encoder.encode(bytes(size)) for _ in range(code.delay + 2 * period)]
    if (shortest := min(len(each) for slot in slots[-period:] for each in slot)) <= _LONGEST_REPORT:
        raise ConfigError(
            f"{code} has packets of only {shortest} bytes, which QUIC makes look like reports, so "
            "they could not be given the race's losses; use --carrier udp"
        )


@asynccontextmanager
async def bare_udp(
    link: Impairment[Peer], receive: Callable[[bytes], None]
) -> AsyncIterator[Callable[[bytes], None]]:
    """Plain UDP through the injector: what a program gets with no midaslink at all.

    Gives a function that sends one datagram. Those that survive `link` go to `receive`.
    """
    loop = asyncio.get_running_loop()
    with ExitStack() as opened:
        listener, _ = await loop.create_datagram_endpoint(
            lambda: _Listener(receive), local_addr=("127.0.0.1", 0)
        )
        opened.callback(listener.close)
        target = f"127.0.0.1:{listener.get_extra_info('sockname')[1]}"
        relay = await open_relay("127.0.0.1:0", target, link, Impairment[Peer](Netem()))
        opened.enter_context(closing(relay))
        host, port = parse_address(relay.address)
        sender, _ = await loop.create_datagram_endpoint(
            asyncio.DatagramProtocol, remote_addr=(host, port)
        )
        opened.callback(sender.close)
        yield sender.sendto


class _Listener(asyncio.DatagramProtocol):
    def __init__(self, receive: Callable[[bytes], None]) -> None:
        self._receive = receive

    def datagram_received(self, data: bytes, _: Any) -> None:
        self._receive(data)


@dataclass(frozen=True)
class Blackouts:
    """Outages at set times, beside the random ones of a netem line."""

    first: float
    length: float
    every: float = inf

    def blackouts(self, rng: Random) -> Iterator[Span]:
        begin = self.first
        while begin < inf:
            yield begin, begin + self.length
            begin += self.every
