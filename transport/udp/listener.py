"""A server's UDP port: admits clients, and sorts packets to their sessions.

It keeps no state for a client, and sends it nothing longer than it sent, until a cookie has
proved the client's address.
"""

from collections import Counter, OrderedDict

from midaslink.fec import ConfigError

from ..address import Path
from ..protocol.carrier import Connection
from ..protocol.options import Options
from ..protocol.terms import Terms
from ..protocol.wire import MEDIA, VERSION, BadPacketError
from . import cookie, wire
from .accepted import UdpAccepted
from .wire import Handshake

MAX_RETIRED = 65_536


class UdpListener:
    def __init__(self, options: Options, max_sessions: int, now: float) -> None:
        self.rejected: Counter[str] = Counter()
        self._options, self._max_sessions = options, max_sessions
        self._cookies = cookie.Cookies(now)
        self._connections: dict[bytes, UdpAccepted] = {}
        # The nonces of ended sessions, until a replay of their HELLO has an expired cookie.
        self._retired: OrderedDict[bytes, float] = OrderedDict()

    def receive(self, packet: bytes, path: Path, now: float) -> Connection | bytes | None:
        try:
            if len(packet) <= wire.HEADER.size:
                raise BadPacketError("malformed")
            if packet[0] < MEDIA:
                return self._take_hello(packet, path, now)
        except BadPacketError as bad:
            self.rejected[bad.args[0]] += 1
            return None
        if connection := self._connections.get(packet[1:5]):
            connection.receive(packet, path, now)
            return connection
        self.rejected["unknown_session"] += 1
        return bytes([wire.RESET]) + packet[: wire.RESET_ECHO]

    def forget(self, connection: Connection, now: float) -> None:
        assert isinstance(connection, UdpAccepted)
        del self._connections[connection.hello.session.to_bytes(4)]
        retired = self._retired
        retired[connection.hello.nonce] = now + cookie.LIFETIME
        while len(retired) > MAX_RETIRED or next(iter(retired.values())) < now:
            retired.popitem(last=False)

    def _take_hello(self, packet: bytes, path: Path, now: float) -> Connection | bytes:
        hello = Handshake.unpack(packet)
        if hello.kind != wire.HELLO or len(packet) < wire.HELLO_SIZE:
            raise BadPacketError("malformed")
        if hello.version != VERSION:
            problem = f"it speaks wire format {VERSION}, not {hello.version}; upgrade the older end"
            return self._refuse(hello, "version", problem)
        session = hello.session.to_bytes(4)
        if not self._cookies.valid(
            hello.body[: wire.COOKIE_SIZE], session + hello.nonce, path, now
        ):
            return hello.answer(wire.RETRY, self._cookies.issue(session + hello.nonce, path, now))
        if hello.nonce in self._retired:
            raise BadPacketError("duplicate")

        connection = self._connections.get(session)
        if connection and connection.hello.nonce != hello.nonce:
            return self._refuse(hello, "busy", "the session id is taken; try again")
        if not connection:
            if len(self._connections) >= self._max_sessions:
                problem = f"it is at its limit of {self._max_sessions} sessions; try later"
                return self._refuse(hello, "busy", problem)
            try:
                terms = Terms.unpack(hello.body[wire.COOKIE_SIZE :])
                connection = UdpAccepted(hello, terms, self._options, path, now)
            except ConfigError as error:
                return self._refuse(hello, "terms", str(error))
            self._connections[session] = connection
        connection.greet(path)
        return connection

    def _refuse(self, hello: Handshake, reason: str, problem: str) -> bytes:
        self.rejected[reason] += 1
        return hello.answer(wire.REFUSE, bytes([reason != "busy"]) + problem.encode())
