"""Each way's score, and the sentence that sums them up."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from midaslink.fec.loss import Span

from .ways import Way

TOO_BUSY = 0.003
"""The share of a way's messages that must miss around stalls for the run to be in doubt."""


class Score(NamedTuple):
    label: str
    sent: int
    missed: int
    """Outside the blackout."""
    blacked_out: int
    """Missed in it."""
    overhead: float
    stalled: int = 0
    """Those of `missed` that were under way while this machine stalled."""

    @property
    def in_all(self) -> int:
        return self.missed + self.blacked_out

    @classmethod
    def of(cls, way: Way, stalls: Iterable[Span] = ()) -> "Score":
        sent, blackout = way.settled, way.course.in_blackout
        blacked_out = way.missed(blackout)
        held_up = {number for stall in stalls for number in way.under_way(*stall)} - set(blackout)
        stalled = sum(not way.on_time[number] for number in held_up if 0 <= number < sent)
        if way.result:  # the others were lost on the link, stall or no stall
            stalled = min(stalled, way.result.late + way.result.causes["local"])
        missed = way.missed(range(sent)) - blacked_out
        return cls(way.label, sent, missed, blacked_out, way.overhead, stalled)


def verdict(scores: Sequence[Score], longest_stall: float, *, blackout: bool) -> str:
    """`blackout` is whether the run got as far as one."""
    bare, *protected = scores
    *_, alone, bonded = protected
    if not bare.sent:
        return "The demo was stopped before it had sent anything."
    if not any(each.in_all for each in scores):
        return "Nothing missed its deadline, even over bare UDP, so there was nothing to repair."
    if any(each.stalled > TOO_BUSY * each.sent for each in protected):
        return (
            f"Bare UDP missed {bare.in_all:,} messages, a deadline alone {alone.in_all:,} and two "
            f"links {bonded.in_all:,}, but this machine stalled for up to "
            f"{longest_stall * 1e3:.0f}ms and may have caused some: try again when it is less busy."
        )
    cost = f"for {alone.overhead:.0%} extra bytes"
    if not blackout:
        return (
            f"Bare UDP missed {bare.in_all:,} of {bare.sent:,} messages; a deadline alone "
            f"{_against(bare.in_all, alone.in_all)}, {cost}, and a second link "
            f"{_against(alone.in_all, bonded.in_all)}."
        )
    return (
        f"Bursts cost bare UDP {bare.missed:,} of {bare.sent:,} messages, and a deadline alone "
        f"{_against(bare.missed, alone.missed)}, {cost}; it missed {alone.blacked_out:,} in the "
        f"blackout, and a second link {_against(alone.blacked_out, bonded.blacked_out)}."
    )


def _against(before: int, after: int) -> str:
    if after < before:
        return f"cut that to {after:,}"
    return f"left that at {after:,}" if after == before else f"raised that to {after:,}"
