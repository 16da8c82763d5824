"""Carries other programs' UDP datagrams in a session.

Each message is a two-byte flow id and one datagram. The entrance gives each local sender an id,
and the exit gives each id a socket, so replies find their way back.
"""

import logging
from collections import Counter, OrderedDict, deque
from contextlib import closing
from itertools import count, groupby
from operator import itemgetter
from time import monotonic

from midaslink.fec import FrameTooLargeError

from ..aio import sockets
from ..aio.conduit import Conduit
from ..aio.flows import Flows
from ..aio.port import Port
from ..aio.session import Session
from ..inputs.address import Address, Path, SocketAddress

MAX_FLOWS = 256
"""Local senders of one client. Past that, the one that was silent longest is forgotten."""

MAX_WAITING, MAX_WAIT = 1024, 1.0
"""Datagrams that wait for a session, and for how many seconds."""

FLOW_ID = 2

_FLOW, _DATAGRAM = itemgetter(slice(FLOW_ID)), itemgetter(slice(FLOW_ID, None))

log = logging.getLogger("midaslink")


class Entrance:
    """The client's end. It outlives its sessions."""

    def __init__(self, listen: SocketAddress) -> None:
        self._port = Port(sockets.listening_on(listen), self._receive)
        self._conduit: Conduit | None = None
        self._ids: OrderedDict[Path, bytes] = OrderedDict()
        self._senders: dict[bytes, Path] = {}
        self._fresh_ids = ((n % (1 << 8 * FLOW_ID)).to_bytes(FLOW_ID) for n in count())
        self._waiting: deque[tuple[float, bytes]] = deque(maxlen=MAX_WAITING)
        self._while_down = 0

    @property
    def address(self) -> Address:
        return self._port.address

    async def run(self, session: Session) -> None:
        """Use this session until it raises SessionClosedError."""
        conduit = Conduit(session, _warn_of_size)
        fresh = [message for at, message in self._waiting if at > monotonic() - MAX_WAIT]
        conduit.dropped["no_session"] += self._while_down - len(fresh)
        self._waiting.clear()

        def reply(messages: list[bytes]) -> None:
            for flow, alike in groupby(messages, _FLOW):
                datagrams = list(map(_DATAGRAM, alike))
                if sender := self._senders.get(flow):
                    self._port.send(datagrams, sender)
                else:
                    conduit.dropped["unknown_flow"] += len(datagrams)

        self._conduit, self._while_down = conduit, 0
        try:
            with conduit.counting(lambda: _at_the_edge(self._port.dropped())):
                if fresh:
                    conduit.send(fresh)
                await conduit.receive(reply)
        finally:
            self._conduit = None

    def close(self) -> None:
        self._port.close()

    def _receive(self, datagrams: list[bytes], sender: Path) -> None:
        messages = list(map(self._flow_id(sender).__add__, datagrams))
        if self._conduit:
            self._conduit.send(messages)
        else:
            self._while_down += len(messages)
            self._waiting += ((monotonic(), message) for message in messages)

    def _flow_id(self, sender: Path) -> bytes:
        if known := self._ids.get(sender):
            self._ids.move_to_end(sender)
            return known
        if len(self._ids) >= MAX_FLOWS:
            del self._senders[self._ids.popitem(last=False)[1]]
        # A forgotten id may still get replies, so ids come round again as late as possible.
        flow = next(each for each in self._fresh_ids if each not in self._senders)
        self._ids[sender], self._senders[flow] = flow, sender
        return flow


async def run_exit(session: Session, target: SocketAddress) -> None:
    """The server's end of one session, until that raises SessionClosedError.

    It sends to `target` and nowhere else.
    """
    conduit = Conduit(session, _warn_of_size)

    def reply(flow: bytes, datagrams: list[bytes], _: Path) -> None:
        conduit.send(list(map(flow.__add__, datagrams)))

    def forward(messages: list[bytes]) -> None:
        for flow, alike in groupby(messages, _FLOW):
            flows.send(flow, list(map(_DATAGRAM, alike)))

    flows = Flows(target, reply, MAX_FLOWS)
    with conduit.counting(lambda: _at_the_edge(flows.dropped())), closing(flows):
        await conduit.receive(forward)


def _at_the_edge(dropped: Counter[str]) -> Counter[str]:
    """A datagram lost on its way in never becomes a message, so no repair brings it back."""
    dropped["entrance_buffer"] = dropped.pop("receive_buffer", 0)
    return dropped


def _warn_of_size(error: FrameTooLargeError) -> None:
    remedy = str(error).rpartition("; ")[2]  # the sizes before it include the flow id
    log.warning("dropping datagrams over %d bytes; %s", error.limit - FLOW_ID, remedy)
