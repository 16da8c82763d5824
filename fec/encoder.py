"""Frames in, packets out, for every fixed code."""

from .errors import FrameTooLargeError
from .kernel import MAX_SYMBOL, Packer, Window
from .spec import Code, as_fixed_code


class Encoder:
    """Turns each frame into the M packets of its slot.

    The repairs for a frame travel in the next T slots. After the last frame, encode T empty ones.
    """

    def __init__(self, code: Code | str) -> None:
        code = as_fixed_code(code)
        layout = code.layout
        self._limit = layout.k * MAX_SYMBOL
        self._window = window = Window(layout.window + layout.k, 1)
        self._packer = Packer(window, layout.packets, layout.k, code.fingerprint)

    def encode(self, frame: bytes | bytearray | memoryview) -> list[bytes]:
        """The packets of the next slot. Raises FrameTooLargeError, and then takes no slot."""
        if type(frame) is not bytes:
            frame = bytes(memoryview(frame))
        if len(frame) > self._limit:
            raise FrameTooLargeError(
                f"a frame of {len(frame):,} bytes is over this code's {self._limit:,}; raise M",
                self._limit,
            )
        return self._packer.pack(frame)
