"""The elastic code's parameters."""

from dataclasses import dataclass
from fractions import Fraction
from math import floor

from ..errors import ConfigError
from ..units import format_time

MIN_DEADLINE, MAX_DEADLINE = 0.01, 10.0
DEFAULT_DEADLINE = 0.1
DEFAULT_LOSS, MAX_LOSS = 0.005, 0.3

_MIN_ALLOWANCE, _ALLOWANCE_SHARE = 0.004, 0.05


@dataclass(frozen=True)
class ElasticCode:
    """An outage of up to `burst` seconds, followed by a clean `deadline`, loses nothing.

    `loss` is the share of isolated losses that the second layer is sized for.
    """

    deadline: float
    burst: float
    loss: float = DEFAULT_LOSS

    @classmethod
    def choose(
        cls, deadline: float | None = None, burst: float | None = None, loss: float = DEFAULT_LOSS
    ) -> "ElasticCode":
        deadline = DEFAULT_DEADLINE if deadline is None else deadline
        burst = deadline / 3 if burst is None else burst
        return cls(round(deadline, 6), round(burst, 6), round(loss, 8))

    def __post_init__(self) -> None:
        if not MIN_DEADLINE <= self.deadline <= MAX_DEADLINE:
            raise ConfigError(
                f"a deadline of {format_time(self.deadline)} is outside the limits of "
                f"{format_time(MIN_DEADLINE)} to {format_time(MAX_DEADLINE)}"
            )
        if not 0 <= self.loss <= MAX_LOSS:
            raise ConfigError(f"loss must be from 0% to the limit of {MAX_LOSS:.0%}")
        if not self.burst >= 0:
            raise ConfigError("the burst cannot be negative")
        if self.burst > self.longest_burst:
            enough = max(self.burst + _MIN_ALLOWANCE, self.burst / (1 - _ALLOWANCE_SHARE)) + 0.002
            raise ConfigError(
                f"an outage of {format_time(self.burst)} cannot be repaired within "
                f"{format_time(self.deadline)}; use a burst of up to "
                f"{format_time(self.longest_burst)}, or a deadline of "
                f"{format_time(round(enough, 3))}"
            )

    @property
    def allowance(self) -> float:
        """The part of the deadline that is left to timers and to jitter on the path."""
        return max(_MIN_ALLOWANCE, self.deadline * _ALLOWANCE_SHARE)

    @property
    def span(self) -> float:
        """The time from a u to its repair."""
        return self.deadline - self.allowance

    @property
    def longest_burst(self) -> float:
        return floor(self.span * 1e3 - 0.999) / 1e3

    @property
    def rate(self) -> Fraction:
        """That of the first layer, for a dense and steady stream."""
        return Fraction(round(self.span * 1e6), round((self.span + self.burst) * 1e6))

    def __str__(self) -> str:
        spec = f"elastic:deadline={format_time(self.deadline)},burst={format_time(self.burst)}"
        return spec if self.loss == DEFAULT_LOSS else f"{spec},loss={self.loss * 100:.8g}%"
