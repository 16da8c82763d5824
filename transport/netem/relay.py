"""The injector as a UDP relay."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing
from time import monotonic

from midaslink.fec import ConfigError

from ..address import Path, SocketAddress, parse_address, resolve, resolve_peer
from ..aio import sockets
from ..aio.alarm import Alarm
from ..aio.flows import Flows
from ..aio.port import Port
from ..metrics.collector import Collector, labelled, watch
from ..protocol.carrier import Datagram
from .grammar import parse_netem
from .impairment import Impairment

MAX_CLIENTS = 512


class Relay:
    """All clients share the two directions, as they would share a link."""

    def __init__(
        self,
        listen: SocketAddress,
        target: SocketAddress,
        forward: Impairment[Path],
        reverse: Impairment[Path],
        metrics: Collector | None,
    ) -> None:
        if listen[1] == target[1] and listen[0] in (target[0], "0.0.0.0", "::") and _local(target):
            raise ConfigError("the relay would forward to itself; give two different ports")
        self._forward, self._reverse = forward, reverse
        self._port = Port(sockets.listening_on(listen), self._from_clients)
        self._flows = Flows(target, self._from_server, MAX_CLIENTS)
        self._alarm = Alarm(self._flush)
        self._watches = (
            watch(metrics, labelled("injected_packets", forward.tally.effects, "forward")),
            watch(metrics, labelled("injected_packets", reverse.tally.effects, "reverse")),
            watch(metrics, labelled("local_drops", self._port.dropped)),
        )

    @property
    def address(self) -> str:
        return str(self._port.address)

    def close(self) -> None:
        self._alarm.cancel()
        self._flows.close()
        self._port.close()
        for retire in self._watches:
            retire()

    def _from_clients(self, batch: list[Datagram]) -> None:
        now = monotonic()
        self._reverse.start(now)  # so that equal seeds give both directions the same outages
        for packet, client in batch:
            self._forward.push(packet, client, now)
        self._flush()

    def _from_server(self, client: Path, batch: list[Datagram]) -> None:
        now = monotonic()
        for packet, _ in batch:
            self._reverse.push(packet, client, now)
        self._flush()

    def _flush(self) -> None:
        now = monotonic()
        for packet, client in self._forward.pop(now):
            self._flows.send(client, packet)
        if replies := self._reverse.pop(now):
            self._port.send(replies)
        self._alarm.ring_by(min(self._forward.wake_at, self._reverse.wake_at))


def _local(address: SocketAddress) -> bool:
    return bool(address[0] == "::1" or address[0].startswith("127."))


async def open_relay(
    listen: str,
    target: str,
    forward: Impairment[Path],
    reverse: Impairment[Path],
    metrics: Collector | None = None,
) -> Relay:
    ends = await resolve(parse_address(listen)), await resolve_peer(parse_address(target))
    return Relay(*ends, forward, reverse, metrics)


@asynccontextmanager
async def inject(
    forward: str,
    netem: str,
    *,
    reverse: str = "",
    listen: str = "127.0.0.1:0",
    metrics: Collector | None = None,
) -> AsyncIterator[str]:
    """Relay UDP to `forward` (HOST:PORT) under `netem`, and the replies under `reverse`.

    Gives the HOST:PORT to send to instead.
    """
    directions = Impairment[Path](parse_netem(netem)), Impairment[Path](parse_netem(reverse))
    with closing(await open_relay(listen, forward, *directions, metrics)) as relay:
        yield relay.address
