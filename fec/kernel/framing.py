"""A fixed code's packets over a window: the twin of the C types, and their specification.

A packet is a header, the frame's own bytes, then repairs of equal length.
"""

from itertools import cycle, groupby
from struct import Struct

from .fallback import PREFIX, Window
from .plan import PacketPlan

HEADER = Struct(">QHHH")
"""The packet's number in the stream, the symbol size, the repairs' symbol size, a check."""

MAX_NUMBER = 1 << 44


def check(fingerprint: int, number: int, size: int, source: int, repairs: int) -> int:
    """Ties a header to its code and to the lengths of the two parts. It does not cover them."""
    return (fingerprint + number + 3 * size + 5 * source + 7 * repairs) % 65521


class Packer:
    def __init__(
        self, window: Window, plans: tuple[PacketPlan, ...], k: int, fingerprint: int, /
    ) -> None:
        self._window, self._k, self._fingerprint = window, k, fingerprint
        self._slots = cycle([list(slot) for _, slot in groupby(plans, lambda plan: plan.slot)])
        self._base = self._number = 0

    def pack(self, frame: bytes, /) -> list[bytes]:
        """Store the frame as k symbols, and give the packets of its slot."""
        size, packets = -(-len(frame) // self._k), []
        self._window.put(self._base, self._k, size, frame)
        for first, last, rows, block, shift, *_ in next(self._slots):
            source = frame[first * size : last * size]
            repairs = self._window.combine(block, self._base + shift) if block else b""
            width = len(repairs) // rows - PREFIX if rows else 0
            tie = check(self._fingerprint, self._number, size, len(source), len(repairs))
            packets.append(HEADER.pack(self._number, size, width, tie) + source + repairs)
            self._number += 1
        self._base += self._k
        return packets


class Unpacker:
    def __init__(
        self, window: Window, plans: tuple[PacketPlan, ...], k: int, fingerprint: int, /
    ) -> None:
        self._window, self._plans, self._k, self._fingerprint = window, plans, k, fingerprint
        # By slot, in rings that outlast the window: the newest given out, and the newest repaired.
        places = 1 << (2 * max(window.cells // k, 1) - 1).bit_length()
        self._given, self._repaired = [-1] * places, [-1] * places

    def unpack(self, packet: bytes, /) -> list[tuple[int, bytes]] | None:
        """(index, data) for each frame that this completes, in order. None if it is malformed."""
        if len(packet) < HEADER.size:
            return None
        number, size, width, tie = HEADER.unpack_from(packet)
        periods, position = divmod(number, len(self._plans))
        first, last, rows, block, shift, slot, _ = self._plans[position]
        slot += periods * (self._plans[-1].slot + 1)
        repairs = rows * (PREFIX + width)
        source = len(packet) - HEADER.size - repairs
        if (
            number >= MAX_NUMBER
            or not 0 <= source <= (last - first) * size
            or tie != check(self._fingerprint, number, size, source, repairs)
        ):
            return None

        k, window, split = self._k, self._window, HEADER.size + source
        start, stop = slot * k + first, slot * k + last
        solved = window.put(start, last - first, min(size, source), packet[HEADER.size : split])
        frames = self._complete(slot)
        if block:
            solved += window.solve(block, slot * k + shift, packet[split:])
        for index in sorted({symbol // k for symbol in solved if not start <= symbol < stop}):
            self._repaired[index % len(self._repaired)] = index
            frames += self._complete(index)
        return sorted(frames)

    def repaired(self, index: int, /) -> bool:
        """Whether a frame that has just been given needed a repair."""
        return self._repaired[index % len(self._repaired)] == index

    def _complete(self, slot: int) -> list[tuple[int, bytes]]:
        place = slot % len(self._given)
        if self._given[place] >= slot:
            return []
        data = self._window.get(slot * self._k, self._k)
        if data is None:
            return []
        self._given[place] = slot
        return [(slot, data)]
