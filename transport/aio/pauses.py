"""When this process last fell behind its sockets, as when it was stopped or starved of CPU.

That harms all its sessions, whichever socket shows it. So there is one record for the process.
"""

from math import inf
from typing import NamedTuple

from ..session.stats.spells import Spell


class Pause(NamedTuple):
    spell: Spell
    overflowed: bool
    """Whether a socket's buffer could not hold all that came meanwhile."""


latest = Pause(Spell(-inf, -inf, 0), False)


def note(seconds: float, overflowed: bool, now: float) -> None:
    """A packet has waited so long. Catching up takes several reads, which make one pause."""
    global latest
    if overflowed or seconds > latest.spell.figure or now - seconds > latest.spell.until:
        latest = Pause(Spell(now - seconds, now, seconds), overflowed)
