"""The UDP carrier's packets. docs/wire-format.md has the whole format."""

from itertools import groupby
from operator import itemgetter
from struct import Struct
from typing import NamedTuple
from zlib import crc32

from ...native import compiled
from ...session.wire.packets import VERSION, BadPacketError

RETRY, BEACON = 2, 6
CHALLENGE, RESPONSE, CHALLENGE_SIZE = 0x12, 0x13, 8

HEADER = Struct(">BIII")
"""Of a session's packets: kind, session id, packet number, stamp."""

NONCE_SIZE = 16
COOKIE_SIZE = 20
HELLO_SIZE = 320
"""A HELLO is padded to this, and no answer to one is longer."""

_PREFIX = Struct(f">BIB{NONCE_SIZE}s")  # the same in every version
_CHECK_SIZE = 4
MAX_BODY = HELLO_SIZE - _PREFIX.size - _CHECK_SIZE

_KIND_AND_SESSION = itemgetter(slice(5))


@compiled
def by_kind_and_session(packets: list[bytes], /) -> list[tuple[bytes, list[bytes]]]:
    """Neighbours that start alike, each group under those five bytes."""
    return [(start, list(alike)) for start, alike in groupby(packets, _KIND_AND_SESSION)]


class Handshake(NamedTuple):
    """HELLO, RETRY, WELCOME, REFUSE or BEACON. All carry the client's session id and nonce."""

    kind: int
    session: int
    nonce: bytes
    body: bytes
    version: int = VERSION

    @property
    def binding(self) -> bytes:
        return self.session.to_bytes(4) + self.nonce

    def pack(self) -> bytes:
        packet = _PREFIX.pack(self.kind, self.session, self.version, self.nonce) + self.body
        return packet + crc32(packet).to_bytes(_CHECK_SIZE)

    @classmethod
    def unpack(cls, packet: bytes) -> "Handshake":
        if len(packet) < _PREFIX.size + _CHECK_SIZE:
            raise BadPacketError("malformed")
        if crc32(packet[:-_CHECK_SIZE]) != int.from_bytes(packet[-_CHECK_SIZE:]):
            raise BadPacketError("corrupt")
        kind, session, version, nonce = _PREFIX.unpack_from(packet)
        return cls(kind, session, nonce, packet[_PREFIX.size : -_CHECK_SIZE], version)

    def answer(self, kind: int, body: bytes) -> bytes:
        return Handshake(kind, self.session, self.nonce, body[:MAX_BODY]).pack()
