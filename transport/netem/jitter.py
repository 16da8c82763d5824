"""netem's distributions of delay: each maps a uniform number to a multiple of the jitter."""

from collections.abc import Callable, Iterator
from random import Random
from statistics import NormalDist

from midaslink.fec import ConfigError
from midaslink.fec.loss import correlated

_EDGE = 1e-9
_WIDEST = 4.0  # netem's tables end here
_TABLE_SIZE = 4096  # the entries in each of them
_RANDOM_RANGE = 2**32  # of the kernel's numbers


def _normal(share: float) -> float:
    return max(min(NormalDist().inv_cdf(min(max(share, _EDGE), 1 - _EDGE)), _WIDEST), -_WIDEST)


def _pareto(share: float) -> float:
    """Of shape 3, moved to a mean of zero and scaled as iproute2 does."""
    return min((float(max(1 - share, _EDGE) ** (-1 / 3)) - 1.5) * 4 / 3, _WIDEST)


DISTRIBUTIONS: dict[str, Callable[[float], float]] = {
    "uniform": lambda share: 2 * share - 1,
    "normal": _normal,
    "pareto": _pareto,
    "paretonormal": lambda share: (_normal(share) + 3 * _pareto(share)) / 4,
}


def parse_distribution(name: str) -> str:
    if name not in DISTRIBUTIONS:
        raise ConfigError(
            f"the distribution must be one of {', '.join(DISTRIBUTIONS)}; "
            f"a table file of tc's, such as {name}.dist, cannot be emulated"
        )
    return name


def jitters(jitter: float, correlation: float, distribution: str, rng: Random) -> Iterator[float]:
    """What is added to each packet's delay.

    Correlated numbers crowd around their middle. The kernel's `tabledist` takes them modulo the
    range in nanoseconds, or modulo the table's size, which spreads them over all of it again.
    """
    shape, shares = DISTRIBUTIONS[distribution], correlated(rng, correlation)
    if correlation:
        modulus = 2e9 * jitter if distribution == "uniform" else _TABLE_SIZE
        laps = _RANDOM_RANGE / min(max(modulus, 1), _RANDOM_RANGE)
        shares = (share * laps % 1 for share in shares)
    return (jitter * shape(share) for share in shares)
