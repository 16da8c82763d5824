"""The ports where local programs send. They outlive the tunnel's sessions."""

from collections import Counter
from collections.abc import Callable
from functools import partial

from ..aio import multicast
from ..aio.port import Port
from ..inputs.address import Address, Path, SocketAddress
from ..inputs.groups import GroupOptions
from .tags import Senders, door_of


class Entrances:
    def __init__(self, feed: Callable[[int, list[bytes], float], None]) -> None:
        """`feed` is given a door, what came in there as messages, and their age."""
        self._feed = feed
        self._senders: dict[int, Senders] = {}
        self._ports: dict[int, Port] = {}

    def open(self, doors: range, first: SocketAddress, group: GroupOptions) -> Address:
        """Returns where the first listens. Raises ConfigError."""
        for offset, door in enumerate(doors):
            sock = multicast.listening_on(shifted(first, offset), group)
            self._senders[door] = Senders(door)
            self._ports[door] = Port(sock, partial(self._receive, door))
        return self._ports[doors[0]].address

    def reply(self, tag: bytes, datagrams: list[bytes]) -> bool:
        """Returns whether the sender is still known."""
        senders = self._senders.get(door := door_of(tag))  # a pipe has none
        if not senders or not (sender := senders.by_tag.get(tag)):
            return False
        self._ports[door].send(datagrams, sender)
        return True

    def dropped(self) -> Counter[str]:
        """Any thread may ask."""
        return at_the_edge(sum((port.dropped() for port in list(self._ports.values())), Counter()))

    def close(self) -> None:
        for port in self._ports.values():
            port.close()

    def _receive(self, door: int, datagrams: list[bytes], sender: Path) -> None:
        port, tag = self._ports[door], self._senders[door].tag(sender)
        self._feed(door, list(map(tag.__add__, datagrams)), port.age)


def shifted(address: SocketAddress, ports: int) -> SocketAddress:
    return address[0], address[1] + ports, *address[2:]


def at_the_edge(dropped: Counter[str]) -> Counter[str]:
    """A datagram lost on its way in never becomes a message, so no repair brings it back."""
    dropped["entrance_buffer"] = dropped.pop("receive_buffer", 0)
    return dropped
