"""Integrity for a session's packets: one corrupt repair would poison other frames."""

from typing import Protocol
from zlib import crc32

from ..protocol.wire import BadPacketError
from .wire import HEADER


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

    def __init__(self, context: bytes) -> None:
        self._start = crc32(context)

    def close(self, number: int, header: bytes, body: bytes) -> bytes:
        return b"".join((header, body, crc32(body, crc32(header, self._start)).to_bytes(4)))

    def open(self, number: int, packet: bytes) -> bytes:
        body = packet[HEADER.size : -4]
        if crc32(body, crc32(packet[: HEADER.size], self._start)) != int.from_bytes(packet[-4:]):
            raise BadPacketError("corrupt")
        return body


def seals(client_nonce: bytes, server_nonce: bytes) -> tuple[Seal, Seal]:
    """For the client's packets, and for the server's."""
    nonces = client_nonce + server_nonce
    return Checksum(b"client" + nonces), Checksum(b"server" + nonces)
