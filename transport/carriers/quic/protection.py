"""The keys and numbers of a connection's packets once the handshake is over.

aioquic's own keep one key for each direction, so at an update all packets on their way are lost.
They also send two bytes of each number, which a peer that has missed 32,768 packets misreads for
good. These follow RFC 9001, section 6, and RFC 9000, section 17.1.
"""

from copy import copy

from aioquic.quic.crypto import (  # type: ignore[attr-defined]
    CryptoContext,
    CryptoError,
    CryptoPair,
    KeyUnavailableError,
    apply_key_phase,
    next_key_phase,
)
from aioquic.quic.packet import decode_packet_number

from ...connection.path.ack_tracker import DEPTH

CONFIDENTIALITY_LIMIT, INTEGRITY_LIMIT = 1 << 23, 1 << 36
"""Packets sent under one key, and forgeries over a connection's life, that the weakest cipher
allows (RFC 9001, section 6.6)."""

UPDATE_AFTER = CONFIDENTIALITY_LIMIT // 4
"""Packets. The rest is for a peer that is slow to confirm the update before."""

SHORT, LONG = 2, 4
"""Bytes of a packet's number."""

LONG_FROM = 1 << 14
"""Unacknowledged packets from which numbers are long: half of what short ones can bridge."""

MAX_LAPS = 16
"""A peer of the first release has only short numbers. We look for them up to so many times 65,536
packets ahead."""

_TAG_SIZE, _PHASE_BIT, _LENGTH_BITS = 16, 0x04, 0x03


class Protection(CryptoPair):
    def __init__(self) -> None:
        super().__init__()
        self.growth = 0
        """Bytes by which packets are longer just now than aioquic makes them."""
        self._sending_from = 0  # the first number under the key that we send with
        self._hearing_from = 0  # the first that came under the peer's present key
        self._next_number = 0
        self._earlier: CryptoContext | None = None  # for packets that an update overtook
        self._later: CryptoContext | None = None
        self._failures = 0

    @property
    def key_phase(self) -> int:
        return self.send.key_phase

    @property
    def worn_out(self) -> bool:
        """Whether the connection must end. It says so in time to tell the peer."""
        sent = self._next_number - self._sending_from
        return sent >= CONFIDENTIALITY_LIMIT - UPDATE_AFTER or self._failures >= INTEGRITY_LIMIT

    def review(self, next_number: int, acknowledged: int) -> None:
        """Call this between packets, with the highest number that the peer has acknowledged."""
        self._next_number = next_number
        self.growth = LONG - SHORT if next_number - acknowledged >= LONG_FROM else 0
        self.aead_tag_size = _TAG_SIZE + self.growth  # so aioquic leaves room for it
        if next_number - self._sending_from >= UPDATE_AFTER:
            followed = self.recv.key_phase == self.send.key_phase
            if followed and acknowledged >= self._sending_from:
                self._update_sending_key()

    def encrypt_packet(
        self, plain_header: bytes, plain_payload: bytes, packet_number: int
    ) -> bytes:
        self._next_number = packet_number + 1
        if self.growth:
            first, number = plain_header[0] | _LENGTH_BITS, packet_number % (1 << 8 * LONG)
            peer_id = plain_header[1 : -1 - (plain_header[0] & _LENGTH_BITS)]
            plain_header = bytes([first]) + peer_id + number.to_bytes(LONG)
        return self.send.encrypt_packet(plain_header, plain_payload, packet_number)

    def decrypt_packet(
        self, packet: bytes, encrypted_offset: int, expected_packet_number: int
    ) -> tuple[bytes, bytes, int]:
        if not self.recv.hp:
            raise KeyUnavailableError("the handshake has yet to give the key")
        header, low = self.recv.hp.remove(packet, encrypted_offset)
        bits = 8 * (len(header) - encrypted_offset)
        number = decode_packet_number(low, bits, expected_packet_number)
        try:
            return header, self._open(header, packet, number), number
        except CryptoError:  # one more try, and another for each packet, so a forgery costs two
            number += (1 + self._failures // 2 % MAX_LAPS) << bits
            return header, self._open(header, packet, number), number

    def _open(self, header: bytes, packet: bytes, number: int) -> bytes:
        keys = self.recv
        if bool(header[0] & _PHASE_BIT) != keys.key_phase:
            if self._earlier and number < self._hearing_from:
                keys = self._earlier
            else:
                keys = self._later = self._later or next_key_phase(self.recv)
        assert keys.aead
        try:
            payload = keys.aead.decrypt(packet[len(header) :], header, number)
        except CryptoError:
            self._failures += 1
            raise
        if keys is self._later:
            self._follow(keys, number)
        elif self._earlier and number > self._hearing_from + DEPTH:
            self._earlier = None  # what it could still open would be taken for a replay
        return payload

    def _follow(self, later: CryptoContext, number: int) -> None:
        """The peer has updated its key, of its own accord or after us."""
        self._earlier = copy(self.recv)
        self._later, self._hearing_from = None, number
        apply_key_phase(self.recv, later, "remote_update")
        if self.send.key_phase != later.key_phase:
            self._update_sending_key()

    def _update_sending_key(self) -> None:
        apply_key_phase(self.send, next_key_phase(self.send), "local_update")
        self._sending_from = self._next_number
