"""The families of fixed codes. To add one, describe it in a file here and list it below."""

from .base import Family
from .baselines import EmbeddedRandom, StronglyMds, Unprotected
from .block import MaximallyShortMds, MidasMds, Optimal, ReedSolomon
from .midas import MaximallyShort, Midas
from .reshaped import Reshaped

__all__ = ["FAMILIES", "Family"]

_ALL: list[type[Family]] = [
    Midas,
    Reshaped,
    MaximallyShort,
    StronglyMds,
    MidasMds,
    MaximallyShortMds,
    EmbeddedRandom,
    Optimal,
    ReedSolomon,
    Unprotected,
]
FAMILIES = {family.name: family for family in _ALL}
