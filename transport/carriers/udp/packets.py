"""The UDP carrier's packets, and their seals. docs/wire-format.md has the whole format.

Every packet is sealed, since one corrupt repair would poison other frames. With a key the seal is
authenticated encryption, under fresh keys for each session and direction.
"""

from collections import Counter
from itertools import groupby
from operator import itemgetter
from struct import Struct
from typing import NamedTuple, Protocol
from zlib import crc32

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from midaslink.fec.wrap import MASK, unwrap

from ...connection.parameters import IP_HEADERS, Options
from ...connection.wire.packets import MEDIA, VERSION, BadPacketError, Run, stamp
from ...native import compiled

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
_RESIDUE = 0x2144DF1C  # the CRC-32 of anything that ends in its own, least byte first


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


class Seal(Protocol):
    """Protects one direction of one session."""

    size: int
    """What it adds to a packet."""

    def close(self, number: int, header: bytes, body: bytes) -> bytes: ...

    def open(self, number: int, packet: bytes) -> bytes:
        """The packet's body. Raises BadPacketError."""


class Checksum:
    """CRC-32 from a start that depends on the handshake, so no other session's packet passes."""

    size = 4

    def __init__(self, nonces: bytes, sender: bytes) -> None:
        self.start = crc32(sender + nonces)

    def close(self, number: int, header: bytes, body: bytes) -> bytes:
        packet = header + body
        return packet + crc32(packet, self.start).to_bytes(4, "little")

    def open(self, number: int, packet: bytes) -> bytes:
        if crc32(packet, self.start) != _RESIDUE:
            raise BadPacketError("corrupt")
        return packet[HEADER.size : -4]


class Cipher:
    """ChaCha20-Poly1305. The nonce is the whole packet number, which never repeats."""

    size = 16

    def __init__(self, nonces: bytes, sender: bytes, key: bytes) -> None:
        derived = HKDF(SHA256(), 32, salt=nonces, info=b"midaslink 1 " + sender).derive(key)
        aead = ChaCha20Poly1305(derived)
        self.encrypt, self.decrypt = aead.encrypt, aead.decrypt

    def close(self, number: int, header: bytes, body: bytes) -> bytes:
        return header + self.encrypt(number.to_bytes(12), body, header)

    def open(self, number: int, packet: bytes) -> bytes:
        header, body = packet[: HEADER.size], packet[HEADER.size :]
        try:
            return self.decrypt(number.to_bytes(12), body, header)
        except InvalidTag:
            raise BadPacketError("corrupt") from None


def seals(key: bytes | None, nonces: bytes) -> list[Seal]:
    """For the client's packets, and for the server's."""
    return [seal_of(each, key, nonces) for each in (b"client", b"server")]


def seal_of(sender: bytes, key: bytes | None, nonces: bytes) -> Seal:
    return Cipher(nonces, sender, key) if key else Checksum(nonces, sender)


@compiled
class Sealer:
    """Runs to packets, and packets to runs."""

    def __init__(
        self, session: int, outgoing: Seal, incoming: Seal, rejected: Counter[str], /
    ) -> None:
        self._session, self._outgoing, self._incoming = session, outgoing, incoming
        self._rejected = rejected

    def close(self, runs: list[Run], now: float, /) -> list[bytes]:
        close, session, sent_at = self._outgoing.close, self._session, stamp(now)
        return [
            close(number, HEADER.pack(kind, session, number & MASK, sent_at), body)
            for kind, first, bodies in runs
            for number, body in enumerate(bodies, first)
        ]

    def open(self, packets: list[bytes], newest: int, /) -> list[tuple[Run, int]]:
        """The sound packets in runs, each with its stamp. The others are counted."""
        runs: list[tuple[Run, int]] = []
        unseal, shortest = self._incoming.open, HEADER.size + self._incoming.size
        bodies: list[bytes] = []
        follower = None  # the header that would add to the last run
        for packet in packets:
            try:
                if len(packet) < shortest:
                    raise BadPacketError("malformed")
                kind, session, low, sent_at = header = HEADER.unpack_from(packet)
                if header == follower:
                    number = newest + 1
                    bodies.append(unseal(number, packet))
                elif (number := unwrap(low, newest)) >= 0:
                    bodies = [unseal(number, packet)]
                    runs.append(((kind, number, bodies), sent_at))
                else:
                    raise BadPacketError("corrupt")
            except BadPacketError as bad:
                self._rejected[bad.args[0]] += 1
                continue
            follower = None
            if number > newest:
                newest = number
                follower = (MEDIA, session, low + 1, sent_at) if kind == MEDIA else None
        return runs


def room(mtu: int, options: Options) -> int:
    """The longest body that fits the MTU."""
    return mtu - IP_HEADERS - HEADER.size - (Cipher if options.key else Checksum).size


@compiled
def by_kind_and_session(packets: list[bytes], /) -> list[tuple[bytes, list[bytes]]]:
    """Neighbours that start alike, each group under those five bytes."""
    return [(start, list(alike)) for start, alike in groupby(packets, _KIND_AND_SESSION)]
