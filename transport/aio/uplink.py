"""The sockets of one of a client's paths: one for each kind of address that its server has."""

from collections import Counter
from collections.abc import Callable
from functools import lru_cache
from ipaddress import ip_address

from ..inputs.address import Path, SocketAddress, is_group
from ..inputs.groups import GroupOptions
from ..inputs.paths import PathSpec
from . import multicast, sockets
from .interfaces import Exit
from .port import Port


class Uplink:
    def __init__(
        self,
        spec: PathSpec,
        way: Exit,
        dscp: int | None,
        receive: Callable[[list[bytes], Path], None],
    ) -> None:
        self.number = 0
        self.port: Port | None = None
        """The one that was used last."""
        self.remote: SocketAddress | None = None
        """Where to."""
        self._sender = self._path = Path(())  # of the last packets: for the port, and for the bond
        self._spec, self._way, self._dscp, self._on_packets = spec, way, dscp, receive
        self._ports: dict[tuple[bool, bool], Port] = {}

    def reach(self, remotes: list[SocketAddress]) -> list[SocketAddress]:
        """Those for which it has a socket now. Raises OSError if there is none."""
        failures = []
        for remote in remotes:
            try:
                if _kind(remote[0]) not in self._ports:
                    self._open(remote)
            except OSError as error:
                failures.append(error)
        if len(failures) == len(remotes):
            raise failures[0]
        return [each for each in remotes if _kind(each[0]) in self._ports]

    def send(self, packets: list[bytes], path: Path) -> None:
        if path.remote is not self.remote:
            self.port, self.remote = self._ports[_kind(path.remote[0])], path.remote
        assert self.port
        self.port.send(packets, path)

    def dropped(self) -> Counter[str]:
        """Any thread may ask."""
        return sum((port.dropped() for port in list(self._ports.values())), Counter())

    def close(self) -> None:
        for port in self._ports.values():
            port.close()

    def _open(self, remote: SocketAddress) -> None:
        spec, (device, _, address) = self._spec, self._way
        sock = sockets.facing(remote, device, address, spec.source_port)
        if self._dscp is not None:
            sockets.mark(sock, self._dscp)
        if is_group(remote[0]):
            multicast.aim(sock, GroupOptions(device, ttl=spec.ttl))
        only = Path(remote) if spec.url.address.host == remote[0] else None
        port = Port(sock, self._receive, only, dials=True, may_be_down=bool(device))
        port.warn_if_buffer_is_small()
        self._ports[_kind(remote[0])] = port

    def _receive(self, packets: list[bytes], sender: Path) -> None:
        if sender is not self._sender:
            self._sender, self._path = sender, Path(sender.remote, (), self.number)
        self._on_packets(packets, self._path)


@lru_cache(maxsize=256)
def _kind(host: str) -> tuple[bool, bool]:
    """Whether it is IPv6, and whether loopback, to which a socket that faces it is bound."""
    return ":" in host, ip_address(host).is_loopback
