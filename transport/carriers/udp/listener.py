"""A server's UDP port: admits clients, and sorts packets to their sessions.

It keeps no state for a client, and sends it nothing longer than it sent, until a cookie has
proved the client's address.
"""

import logging
from collections import Counter

from ...bonding.leg import Leg
from ...bonding.server import ServerBond, Sessions
from ...inputs.address import Path
from ...session import handshake
from ...session.carrier import Connection
from ...session.handshake import Refusal
from ...session.terms.options import Options
from ...session.wire.packets import MEDIA, VERSION, BadPacketError, reset_for
from . import cookie, wire
from .accepted import UdpAccepted
from .link import room
from .wire import Handshake

log = logging.getLogger("midaslink")


class UdpListener:
    pin = None

    def __init__(self, options: Options, max_sessions: int, now: float) -> None:
        self.rejected: Counter[str] = Counter()
        self._options = options
        self._sessions = Sessions(max_sessions, options, self._unroute)
        self._cookies = cookie.Cookies(now)
        self._legs: dict[bytes, UdpAccepted] = {}
        self._retired = handshake.Retired(cookie.LIFETIME)
        self._heard_a_beacon = False

    def receive(self, packets: list[bytes], path: Path, now: float) -> list[Connection | bytes]:
        takers: list[Connection | bytes] = []
        for start, alike in wire.by_kind_and_session(packets):
            if (leg := self._legs.get(start[1:])) and start[0] >= MEDIA:
                leg.receive(alike, path, now)
                takers.append(self._sessions.bond_of[leg])
                continue
            for packet in alike:
                try:
                    takers.append(self._take_stray(packet, path, now))
                except BadPacketError as bad:
                    self.rejected[bad.args[0]] += 1
        return takers

    def forget(self, connection: Connection, now: float) -> None:
        assert isinstance(connection, ServerBond)
        self._sessions.forget(connection, now)

    def _unroute(self, leg: Leg, now: float) -> None:
        assert isinstance(leg, UdpAccepted)
        del self._legs[leg.hello.session.to_bytes(4)]
        self._retired.add(leg.hello.nonce, now)

    def _take_stray(self, packet: bytes, path: Path, now: float) -> Connection | bytes:
        if len(packet) <= wire.HEADER.size:
            raise BadPacketError("malformed")
        if packet[0] < MEDIA:
            return self._take_hello(packet, path, now)
        self.rejected["unknown_session"] += 1
        return reset_for(packet)

    def _take_hello(self, packet: bytes, path: Path, now: float) -> Connection | bytes:
        hello = Handshake.unpack(packet)
        if hello.kind == wire.BEACON and not self._heard_a_beacon:
            self._heard_a_beacon = True
            log.warning("%s sends one way; to hear it, this end needs --one-way too", path.address)
        if hello.kind != handshake.HELLO or len(packet) < wire.HELLO_SIZE:
            raise BadPacketError("malformed")
        try:
            if hello.version != VERSION:
                raise Refusal.of_version(hello.version)
            if not self._cookies.valid(hello.body[: wire.COOKIE_SIZE], hello.binding, path, now):
                return hello.answer(wire.RETRY, self._cookies.issue(hello.binding, path, now))
            leg = self._admit(hello, path, now)
        except Refusal as refusal:
            self.rejected[refusal.reason] += 1
            return hello.answer(handshake.REFUSE, refusal.body)
        leg.greet(path)
        return self._sessions.bond_of[leg]

    def _admit(self, hello: Handshake, path: Path, now: float) -> UdpAccepted:
        if hello.nonce in self._retired:
            raise BadPacketError("duplicate")
        session = hello.session.to_bytes(4)
        proof, body = hello.body[: wire.COOKIE_SIZE], hello.body[wire.COOKIE_SIZE :]
        offer = handshake.read_offer(body, self._options, hello.binding + proof, room)
        if known := self._legs.get(session):
            if known.hello.nonce != hello.nonce:
                raise Refusal("busy", "the session id is taken; try again")
            return known
        bond = self._sessions.admit(offer, self._sessions.new(path))
        leg = self._legs[session] = UdpAccepted(hello, offer, self._options, bond.hub, path, now)
        self._sessions.place(leg, bond)
        return leg
