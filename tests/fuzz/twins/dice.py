"""Choices that are read from bytes, so that a fuzzer can steer them."""

from random import Random

WRAP = 1 << 32

_NOISE = Random(0).randbytes(1 << 17)


class Dice:
    """Once the bytes have run out, each choice is the first."""

    def __init__(self, data):
        self._left = list(reversed(data))

    def turns(self):
        while self._left:
            yield self._left.pop()

    def below(self, limit):
        """The limit is at most 256."""
        return self._left.pop() % limit if self._left else 0

    def pick(self, *options):
        return options[self.below(len(options))]

    def rarely(self, one_in=8):
        return self.below(one_in) == one_in - 1

    def near(self, *marks):
        """Within two of a mark, and not negative."""
        return max(self.pick(*marks) + self.pick(0, 1, -1, 2, -2), 0)

    def noise(self, size):
        start = self.below(256)
        return _NOISE[start : start + size]

    def damaged(self, packet):
        """Cut short, or with one byte changed. Headers get the most of it."""
        at = self.below(self.pick(20, 256)) % (len(packet) or 1)
        if self.below(2):
            return packet[:at]
        return packet[:at] + bytes([self.pick(0, 1, 128, 255, self.below(256))]) + packet[at + 1 :]
