"""The verification again, as a rank test in galois, which shares no arithmetic with the kernel."""

from collections.abc import Collection

import galois
import numpy as np

from ..code import FixedCode
from ..families.layout import Layout
from ..verify import Verification, verify

_FIELD = galois.GF(2**8, irreducible_poly=0x11B)


def cross_check(code: FixedCode) -> Verification | None:
    return verify(code.piece, code.family.promise, has_full_rank)


def has_full_rank(layout: Layout, lost: Collection[int]) -> bool:
    """Whether the repairs that arrive in time determine the lost symbols of the first period."""
    symbols = (layout.slot_of(layout.reach - 1) + 1) * layout.k
    missing = np.zeros(symbols, bool)
    equations = [np.zeros((1, symbols), np.uint8)]
    for number in range(layout.reach):
        plan, base = layout.packets[number % len(layout.packets)], layout.slot_of(number) * layout.k
        if number in lost:
            missing[base + plan.first : base + plan.last] = True
        elif plan.terms:
            ids, matrix = plan.terms[0] + base + plan.shift, plan.terms[1]
            equations.append(np.zeros((plan.rows, symbols), np.uint8))
            equations[-1][:, ids[ids >= 0]] = matrix[:, ids >= 0]
    wanted = int(missing[: layout.k * layout.period].sum())
    if not wanted:
        return True
    # With the wanted symbols last, each is determined exactly if it has a pivot.
    system = np.concatenate(equations)[:, missing][:, ::-1]
    if not system.any():
        return False
    reduced = np.asarray(_FIELD(system[system.any(axis=1)]).row_reduce()) != 0
    pivots = reduced[reduced.any(axis=1)].argmax(axis=1)
    return int((pivots >= system.shape[1] - wanted).sum()) == wanted
