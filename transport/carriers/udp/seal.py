"""Integrity for a session's packets, since one corrupt repair would poison other frames.

With a key it is authenticated encryption, under fresh keys for each session and direction.
"""

from typing import Protocol
from zlib import crc32

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from ...session.wire.packets import BadPacketError
from .wire import HEADER

_RESIDUE = 0x2144DF1C  # the CRC-32 of anything that ends in its own, least byte first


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
