"""Packets in, frames out, for every fixed code."""

from .errors import MalformedPacketError
from .kernel import PREFIX, Window
from .layout import MAX_WINDOW
from .packet import HEADER, MAX_NUMBER, check
from .spec import Code, as_fixed_code

_REORDERING = 256  # slots that a packet may trail the newest by, if they fit in MAX_WINDOW symbols


class Repaired(tuple[int, bytes]):
    """An (index, data) pair that needed a repair."""

    __slots__ = ()


class Decoder:
    """Takes packets in any order, with duplicates, and gives each frame once, as soon as known.

    A damaged header or length is noticed, but damaged contents are not: check packets first.
    """

    def __init__(self, code: Code | str) -> None:
        code = as_fixed_code(code)
        layout = code.layout
        self._k, self._plans, self._fingerprint = layout.k, layout.packets, code.fingerprint
        self._period = layout.period
        slots = layout.memory + 1 + max(min(_REORDERING, MAX_WINDOW // layout.k), 2)
        self._window = Window(slots * layout.k, min(max(2 * layout.window, 512), MAX_WINDOW))
        # By slot, in rings that outlast the window: the newest given out, and the newest repaired.
        self._given = [-1] * (2 * slots)
        self._repaired = [-1] * (2 * slots)

    def decode(self, packet: bytes | bytearray | memoryview) -> list[tuple[int, bytes]]:
        """(index, data) for every frame that this packet completes, in order of index.

        Raises MalformedPacketError, which changes nothing, if the packet is not of this code.
        """
        if type(packet) is not bytes:
            packet = bytes(memoryview(packet))
        if len(packet) < HEADER.size:
            raise MalformedPacketError(f"a packet of {len(packet)} bytes has no whole header")
        number, size, width, tie = HEADER.unpack_from(packet)
        periods, position = divmod(number, len(self._plans))
        first, last, rows, block, shift, slot, _ = self._plans[position]
        slot += periods * self._period
        repairs = rows * (PREFIX + width)
        source = len(packet) - HEADER.size - repairs
        if (
            number >= MAX_NUMBER
            or not 0 <= source <= (last - first) * size
            or tie != check(self._fingerprint, number, size, source, repairs)
        ):
            raise MalformedPacketError("the packet is cut short, damaged or of another code")

        k, window, split = self._k, self._window, HEADER.size + source
        start, stop = slot * k + first, slot * k + last
        solved = window.put(start, last - first, min(size, source), packet[HEADER.size : split])
        if block:
            solved += window.solve(block, slot * k + shift, packet[split:])
        if not solved:
            return self._complete(slot)

        repaired = {symbol // k for symbol in solved if not start <= symbol < stop}
        for index in repaired:
            self._repaired[index % len(self._repaired)] = index
        return [frame for index in sorted({slot, *repaired}) for frame in self._complete(index)]

    def _complete(self, slot: int) -> list[tuple[int, bytes]]:
        place = slot % len(self._given)
        if self._given[place] >= slot:
            return []
        data = self._window.get(slot * self._k, self._k)
        if data is None:
            return []
        self._given[place] = slot
        return [Repaired((slot, data)) if self._repaired[place] == slot else (slot, data)]
