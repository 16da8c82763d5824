"""A mean and a mean deviation, as RFC 6298 keeps them for the round trip."""

from math import inf

_GAIN, _DEVIATIONS = 1 / 8, 2  # RFC 6298 takes four, since its time-outs cost more than ours


class Smoothed:
    def __init__(self) -> None:
        self.mean = self.high = inf
        self._spread = 0.0

    def add(self, sample: float, first_spread: float = 1 / 2) -> None:
        if self.mean == inf:
            self.mean, self._spread = sample, sample * first_spread
        self._spread += _GAIN * (abs(sample - self.mean) - self._spread)
        self.mean += _GAIN * (sample - self.mean)
        self.high = self.mean + _DEVIATIONS * self._spread
