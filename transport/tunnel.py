"""Carries other programs' UDP datagrams in a session.

Each message is a two-byte flow id and one datagram. The entrance gives each local sender an id,
and the exit gives each id a socket, so replies find their way back.
"""

import logging
from collections import OrderedDict, deque
from contextlib import closing
from itertools import count
from time import monotonic

from midaslink.fec import FrameTooLargeError

from .address import Address, Path, SocketAddress
from .aio import sockets
from .aio.flows import Flows
from .aio.port import Port
from .aio.session import Session, count_drops
from .errors import SessionClosedError
from .protocol.carrier import Datagram

MAX_FLOWS = 256
"""Local senders of one client. Past that, the one that was silent longest is forgotten."""

MAX_WAITING, MAX_WAIT = 1024, 1.0
"""Datagrams that wait for a session, and for how many seconds."""

FLOW_ID = 2

log = logging.getLogger("midaslink")


class Entrance:
    """The client's end. It outlives its sessions."""

    def __init__(self, listen: SocketAddress) -> None:
        self._port = Port(sockets.listening_on(listen), self._receive)
        self._session: Session | None = None
        self._ids: OrderedDict[Path, bytes] = OrderedDict()
        self._senders: dict[bytes, Path] = {}
        self._fresh_ids = ((n % (1 << 8 * FLOW_ID)).to_bytes(FLOW_ID) for n in count())
        self._waiting: deque[tuple[float, bytes]] = deque(maxlen=MAX_WAITING)
        self._while_down = self._overflowed = 0

    @property
    def address(self) -> Address:
        return self._port.address

    async def run(self, session: Session) -> None:
        """Use this session until it raises SessionClosedError."""
        fresh = [message for at, message in self._waiting if at > monotonic() - MAX_WAIT]
        count_drops(session, "no_session", self._while_down - len(fresh))
        self._waiting.clear()
        self._session, self._while_down = session, 0
        try:
            for message in fresh:
                _offer(session, message)
            while True:
                data = (await session.recv()).data
                if sender := self._senders.get(data[:FLOW_ID]):
                    self._port.send_soon((data[FLOW_ID:], sender))
                else:
                    count_drops(session, "unknown_flow", 1)
        finally:
            self._session = None

    def close(self) -> None:
        self._port.close()

    def _receive(self, batch: list[Datagram]) -> None:
        session = self._session
        for datagram, sender in batch:
            message = self._flow_id(sender) + datagram
            if session:
                _offer(session, message)
            else:
                self._while_down += 1
                self._waiting.append((monotonic(), message))
        if session and len(batch) > 16:  # only a long batch can follow an overflow
            total = self._port.dropped()["receive_buffer"]
            count_drops(session, "entrance_buffer", total - self._overflowed)
            self._overflowed = total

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
    """The server's end of one session. It sends to `target` and nowhere else."""

    def reply(flow: bytes, batch: list[Datagram]) -> None:
        for datagram, _ in batch:
            _offer(session, flow + datagram)

    with closing(Flows(target, reply, MAX_FLOWS)) as flows:
        async for message in session:
            if not flows.send(message.data[:FLOW_ID], message.data[FLOW_ID:]):
                count_drops(session, "no_socket", 1)


def _offer(session: Session, message: bytes) -> None:
    try:
        session.send_nowait(message)
    except SessionClosedError:
        count_drops(session, "no_session", 1)
    except FrameTooLargeError as error:
        if count_drops(session, "too_large", 1) == 1:
            log.warning("dropping datagrams over %d bytes: %s", error.limit - FLOW_ID, error)
