"""Cuts a packet that the path has become too small for, and puts it together again.

The elastic code cuts its own messages to the path's size. This serves the fixed codes, whose
packets are what they are, and whatever was coded before the size fell.
"""

from struct import Struct

from .packets import MEDIA, RESENT, BadPacketError

MAX_UNFINISHED = 64
"""Packets that lack a piece. Past that, the oldest is given up."""

_HEADER = Struct(">BBB")  # the packet's kind, this piece's index, how many there are
_PIECE_SIZE = 100  # about the bytes of a piece beside its data


def cut(kind: int, body: bytes, room: int) -> list[bytes]:
    """Pieces of nearly equal size, which must get consecutive numbers."""
    count = -(-len(body) // (room - _HEADER.size))
    size = -(-len(body) // count)
    return [_HEADER.pack(kind, i, count) + body[i * size : (i + 1) * size] for i in range(count)]


class Pieces:
    def __init__(self, largest: int) -> None:
        self._largest = largest
        self._unfinished: dict[tuple[int, int, int], dict[int, bytes]] = {}

    @property
    def size(self) -> int:
        """The most bytes of memory that it holds."""
        return sum([self._largest + _PIECE_SIZE * len(each) for each in self._unfinished.values()])

    def clear(self) -> int:
        """Returns how many packets it gave up."""
        count, self._unfinished = len(self._unfinished), {}
        return count

    def add(self, number: int, piece: bytes) -> tuple[int, bytes] | None:
        """The kind and body of the packet that this completes. Raises BadPacketError."""
        if len(piece) <= _HEADER.size:
            raise BadPacketError("malformed")
        kind, index, count = _HEADER.unpack_from(piece)
        if kind not in (MEDIA, RESENT) or index >= count:
            raise BadPacketError("malformed")
        key = number - index, count, kind
        pieces = self._unfinished.pop(key, {})
        pieces[index] = piece[_HEADER.size :]
        if sum(map(len, pieces.values())) > self._largest:
            raise BadPacketError("malformed")
        if len(pieces) == count:
            return kind, b"".join(map(pieces.__getitem__, range(count)))
        self._unfinished[key] = pieces
        if len(self._unfinished) > MAX_UNFINISHED:
            del self._unfinished[next(iter(self._unfinished))]
        return None
