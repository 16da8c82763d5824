"""A socket for each sender, so that a service's replies can be told apart."""

import logging
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import partial
from typing import Generic, TypeVar

from ..address import Address, Path, SocketAddress
from ..protocol.carrier import Datagram
from . import sockets
from .port import Port

Flow = TypeVar("Flow", bound=Hashable)

log = logging.getLogger("midaslink")


class Flows(Generic[Flow]):
    """Forwards to one address. Past `limit` flows, the one that was silent longest is closed."""

    def __init__(
        self, target: SocketAddress, reply: Callable[[Flow, list[Datagram]], None], limit: int
    ) -> None:
        self._target, self._reply, self._limit = Path(target), reply, limit
        self._ports: OrderedDict[Flow, Port] = OrderedDict()
        self._warned = False

    def send(self, flow: Flow, packet: bytes) -> bool:
        """Returns False if no socket could be opened for the flow."""
        if port := self._ports.get(flow) or self._open(flow):
            self._ports.move_to_end(flow)
            port.send_soon((packet, self._target))
        return port is not None

    def close(self) -> None:
        while self._ports:
            self._ports.popitem()[1].close()

    def _open(self, flow: Flow) -> Port | None:
        if len(self._ports) >= self._limit:
            self._ports.popitem(last=False)[1].close()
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
