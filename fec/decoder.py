"""Packets in, frames out, for every fixed code."""

from .errors import MalformedPacketError
from .families.layout import MAX_WINDOW
from .kernel import Unpacker, Window
from .spec import Code, as_fixed_code

_REORDERING = 256  # slots that a packet may trail the newest by, if they fit in MAX_WINDOW symbols


class Decoder:
    """Takes packets in any order, with duplicates, and gives each frame once, as soon as known.

    A damaged header or length is noticed, but damaged contents are not: check packets first.
    """

    def __init__(self, code: Code | str) -> None:
        code = as_fixed_code(code)
        layout = code.layout
        slots = layout.memory + 1 + max(min(_REORDERING, MAX_WINDOW // layout.k), 2)
        self._window = Window(slots * layout.k, min(max(2 * layout.window, 512), MAX_WINDOW))
        self._unpacker = Unpacker(self._window, layout.packets, layout.k, code.fingerprint)

    def decode(self, packet: bytes | bytearray | memoryview) -> list[tuple[int, bytes]]:
        """(index, data) for every frame that this packet completes, in order of index.

        Raises MalformedPacketError, which changes nothing, if the packet is not of this code.
        """
        if type(packet) is not bytes:
            packet = bytes(memoryview(packet))
        frames = self._unpacker.unpack(packet)
        if frames is None:
            raise MalformedPacketError("the packet is cut short, damaged or of another code")
        return frames


class MarkingDecoder(Decoder):
    @property
    def window(self) -> Window:
        return self._window

    def decode_marked(self, packet: bytes) -> list[tuple[bytes, bool]]:
        """The data of each frame that this completes, and whether it needed a repair."""
        return [(data, self._unpacker.repaired(index)) for index, data in self.decode(packet)]
