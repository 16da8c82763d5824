"""Frames in, packets out, for every fixed code."""

from .errors import FrameTooLargeError
from .kernel import MAX_SYMBOL, PREFIX, Window
from .packet import HEADER, check
from .spec import Code, as_code


class Encoder:
    """Turns each frame into the M packets of its slot.

    The repairs for a frame travel in the next T slots. After the last frame, encode T empty ones.
    """

    def __init__(self, code: Code | str) -> None:
        code = as_code(code)
        layout = code.layout
        self._k, self._plans, self._fingerprint = layout.k, layout.packets, code.fingerprint
        self._window = Window(layout.window + layout.k, 1)
        self._slot = 0

    def encode(self, frame: bytes | bytearray | memoryview) -> list[bytes]:
        """The packets of the next slot. Raises FrameTooLargeError, and then takes no slot."""
        if type(frame) is not bytes:
            frame = bytes(memoryview(frame))
        k, window = self._k, self._window
        size = -(-len(frame) // k)
        if size > MAX_SYMBOL:
            limit = k * MAX_SYMBOL
            raise FrameTooLargeError(
                f"a frame of {len(frame):,} bytes is over this code's {limit:,}; raise M", limit
            )
        base, number = self._slot * k, self._slot * len(self._plans)
        self._slot += 1
        window.put(base, k, size, frame)

        packets = []
        for first, last, rows, block, shift in self._plans:
            source = frame[first * size : last * size]
            repairs = window.combine(block, base + shift) if block else b""
            width = len(repairs) // rows - PREFIX if rows else 0
            tie = check(self._fingerprint, number, size, len(source), len(repairs))
            packets.append(b"".join((HEADER.pack(number, size, width, tie), source, repairs)))
            number += 1
        return packets
