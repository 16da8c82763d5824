"""netem's distributions of delay: each maps a uniform number to a multiple of the jitter."""

from collections.abc import Callable
from statistics import NormalDist

_EDGE = 1e-9
_WIDEST = 4.0  # netem's tables end here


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
