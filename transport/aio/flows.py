"""A socket for each sender, so that a service's replies can be told apart."""

import logging
from collections import Counter, OrderedDict
from collections.abc import Callable, Hashable
from functools import partial
from threading import Lock
from typing import Generic, TypeVar

from ..inputs.address import Address, Path, SocketAddress
from . import sockets
from .port import Port

Flow = TypeVar("Flow", bound=Hashable)

log = logging.getLogger("midaslink")


class Flows(Generic[Flow]):
    """Forwards to one address. Past `limit` flows, the one that was silent longest is closed."""

    def __init__(
        self, target: SocketAddress, reply: Callable[[Flow, list[bytes], Path], None], limit: int
    ) -> None:
        self._target, self._reply, self._limit = Path(target), reply, limit
        self._ports: OrderedDict[Flow, Port] = OrderedDict()
        self._dropped: Counter[str] = Counter()  # but for the open ports' own
        self._lock = Lock()  # so that a port that is closing is counted once
        self._warned = False

    def send(self, flow: Flow, packets: list[bytes]) -> None:
        if port := self._ports.get(flow) or self._open(flow):
            self._ports.move_to_end(flow)
            port.send(packets, self._target)
        else:
            self._dropped["no_socket"] += len(packets)

    def dropped(self) -> Counter[str]:
        """What this machine dropped at these sockets, by place. Any thread may ask."""
        with self._lock:
            return sum((port.dropped() for port in list(self._ports.values())), +self._dropped)

    def close(self) -> None:
        while self._ports:
            self._close_oldest()

    def _close_oldest(self) -> None:
        with self._lock:
            _, port = self._ports.popitem(last=False)
            port.close()
            self._dropped += port.dropped()

    def _open(self, flow: Flow) -> Port | None:
        if len(self._ports) >= self._limit:
            self._close_oldest()
        try:
            sock = sockets.facing(self._target.remote)
        except OSError as error:
            if not self._warned:
                where = Address(*self._target.remote[:2])
                log.warning("cannot forward to %s: %s", where, error.strerror)
            self._warned = True
            return None
        port = self._ports[flow] = Port(sock, partial(self._reply, flow), self._target)
        return port
