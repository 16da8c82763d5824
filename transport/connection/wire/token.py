"""What a client adds to its offer, to make the handshake that of one path of a bonded session."""

from math import inf
from struct import Struct
from typing import NamedTuple

from midaslink.fec.wrap import MASK

BOND_SIZE = 16

_FIELDS = Struct(f">B{BOND_SIZE}sBIBI")
_PRESENT, _BACKUP = 1, 1
_RATE_UNIT = 1000  # bits a second

TOKEN_SIZE = _FIELDS.size


class JoinToken(NamedTuple):
    bond: bytes
    """Random, and the same on all paths of the session."""
    number: int
    """The path's, from 0."""
    serial: int
    """It rises with each handshake. A path replaces an older one of its number."""
    backup: bool = False
    max_rate: float = inf
    """Bits a second on the wire, in each direction."""

    def pack(self) -> bytes:
        rate = 0 if self.max_rate >= MASK * _RATE_UNIT else int(self.max_rate / _RATE_UNIT)
        flags = _BACKUP * self.backup
        return _FIELDS.pack(_PRESENT, self.bond, self.number, self.serial, flags, rate)

    @classmethod
    def unpack(cls, data: bytes) -> "JoinToken | None":
        """The one at the start of `data`, if there is one."""
        if len(data) < TOKEN_SIZE or data[0] != _PRESENT:
            return None
        _, bond, number, serial, flags, rate = _FIELDS.unpack_from(data)
        return cls(bond, number, serial, bool(flags & _BACKUP), rate * _RATE_UNIT or inf)
