"""What a setting of the elastic code costs, and how often it fails under given losses.

There is no algebra here: erasures are counted against equations. Each outage is taken as it was,
and scattered losses fall around it by the binomial law. All arguments may be arrays, which
broadcast, so that one call tries every setting.

In a *window*, the symbols sent within one span, a share `u` has a repair of its own, and each
symbol earns `checks`.
"""

from math import lgamma
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .lanes import LANE_LOAD

Array = NDArray[np.float64]

_COUNTS = np.arange(8.0 * LANE_LOAD)  # more than the packets of any lane's window
_LOG_FACTORIALS = np.array([lgamma(count + 1) for count in _COUNTS])
_EPSILON = 1e-9


class Shape(NamedTuple):
    """Of the traffic. Messages that leave together are a bunch."""

    gap: float
    """Seconds from bunch to bunch."""
    packets: float
    """In a bunch, before any repairs."""
    payload_rate: float
    source_rate: float
    """Bytes a second: without headers and with them."""


def window(shape: Shape, span: Array) -> Array:
    """The symbols that one lane sends within a span."""
    return np.minimum(shape.packets * _bunches(shape, span), LANE_LOAD)


def repairs(shape: Shape, span: Array, burst: Array, checks: Array) -> Array:
    """Sent for each symbol. Without a first layer, a pause is covered by a whole check."""
    u = np.where(burst > 0, np.minimum(_bunches(shape, burst) / _bunches(shape, span), 1), 0)
    return u + _checks(shape, span, burst, checks)


def scattered_failure(shape: Shape, span: Array, burst: Array, checks: Array, loss: float) -> Array:
    """The chance that a symbol lost by chance is not repaired."""
    symbols, checks = window(shape, span), _checks(shape, span, burst, checks)
    u = repairs(shape, span, burst, checks) - checks
    others = symbols * (1 + u + checks) - 1
    v_fails = _at_least(symbols * (u + checks), others, loss)
    # The repair of a u is of no use if it is lost, or if it holds a v that is still unknown.
    spoiled = np.minimum(loss + loss * (1 - u) / (u + checks + _EPSILON), 1)
    u_fails = spoiled * _at_least(symbols * checks, others, loss)
    failure: Array = (1 - u) * v_fails + u * u_fails
    return failure


def outage_failure(
    shape: Shape, span: Array, burst: Array, checks: Array, loss: float, length: Array
) -> Array:
    """The share of the symbols in an outage of this length that is not repaired."""
    symbols, checks = window(shape, span), _checks(shape, span, burst, checks)
    erased, u = np.minimum(length / span, 1), burst / span
    checks_to_spare = np.maximum((1 - erased) * checks - erased * u, 0)  # they hold the lost u too
    spare = symbols * ((1 - erased) * u + checks_to_spare - erased * (1 - u))
    after = symbols * (1 - erased) * (1 + checks)
    fails = np.where(spare < -_EPSILON, 1, _at_least(spare + 1, after, loss))
    # With a repair for every symbol there is no v, and only what outlasts the span is lost.
    fails = np.where(u < 1, fails, np.maximum(1 - span / length, 0))
    failure: Array = fails + (1 - fails) * u * loss
    return failure


def _bunches(shape: Shape, seconds: Array) -> Array:
    """The most that fall within so long."""
    return seconds // shape.gap + 1


def _checks(shape: Shape, span: Array, burst: Array, checks: Array) -> Array:
    return np.where(burst > 0, checks, np.maximum(checks, np.ceil(checks) / window(shape, span)))


def _at_least(losses: Array, packets: Array, loss: float) -> Array:
    """The chance of so many losses or more: the binomial's tail, bounded by a geometric series."""
    loss = min(max(loss, _EPSILON), 1 - _EPSILON)
    losses = np.maximum(losses, 0)
    passed = np.maximum(packets - losses, 0)
    ways = _log_factorial(losses + passed) - _log_factorial(losses) - _log_factorial(passed)
    exactly = np.exp(ways + losses * np.log(loss) + passed * np.log(1 - loss))
    ratio = passed * loss / ((losses + 1) * (1 - loss))
    tail = np.minimum(exactly / np.maximum(1 - ratio, _EPSILON), 1)
    return np.where((ratio < 1) & (losses > 0), tail, 1)


def _log_factorial(count: Array) -> Array:
    logarithm: Array = np.interp(count, _COUNTS, _LOG_FACTORIALS)
    return logarithm
