"""When this process last fell behind its sockets, as when it was stopped or starved of CPU.

That harms all its sessions, whichever socket shows it. So there is one record for the process.
"""

from typing import NamedTuple

from ..session.stats.spells import Spell


class Pause(NamedTuple):
    spell: Spell
    overflowed: bool
    """Whether a socket's buffer could not hold all that came meanwhile."""


KEPT = 1.5
"""Seconds for which a long pause outlasts shorter ones. Every session looks once a second."""

recent: tuple[Pause, ...] = ()
"""The newest, and before it a longer one if there was any."""


def note(seconds: float, overflowed: bool, now: float) -> None:
    """A packet has waited so long."""
    global recent
    kept = [each for each in recent if each.spell.until > now - KEPT]
    longer = [each for each in kept if each.spell.figure > seconds]
    recent = (*longer[:1], Pause(Spell(now - seconds, now, seconds), overflowed))
