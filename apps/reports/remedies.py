"""For each cause of misses, what would have saved them, as a sentence and as figures.

docs/troubleshooting.md explains the causes.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from math import ceil, floor, log, log10
from typing import NamedTuple

from midaslink.fec.elastic.code import DEFAULT_OVERHEAD, MAX_DEADLINE, MAX_LOSS
from midaslink.fec.units import format_time
from midaslink.transport.connection.parameters import Parameters
from midaslink.transport.connection.statistics.causes import NARROW_BITS, SAVED, Cause, Findings

from ..output.wording import format_rate

MARGIN = 1.1
"""On a measured time, for timers and for the queue that follows an outage or a stall."""

NOTICE = 0.03
"""Seconds beyond a round trip that it takes to learn of a loss and to send the packet again."""

SMALLEST_STEP = 1.25
"""A deadline that is advised is at least so many times the present one."""

HEADERS, REPAIRS_A_LOSS = 0.1, 7
"""About what protection costs: so much in any case, and so many repairs for each lost packet."""

LONGEST_TOLD = 100
"""Seconds. A finding's figure goes little further."""

ONE_WAY_ROOM = 1.5
"""With no way back, a deadline is so many times its burst."""

_BUFFER = "give midaslink more CPU, or a larger buffer: sysctl -w net.core.rmem_max=4194304"

_FOR_DROPS = {
    "full_queue": "were refused, since more came than the link or --max-rate carries; send less",
    "entrance_buffer": f"were lost at a local port before they were read; {_BUFFER}",
    "no_session": "came while there was no session",
    "too_large": "were too long for this code; have the source send shorter datagrams",
    "inbox": "arrived, but were not read in time",
    "pipe_full": "arrived, but the reader of standard output did not keep up",
}


class Situation(NamedTuple):
    """Of one direction of a session."""

    params: Parameters
    rtt: float
    missed: float
    """The share of all messages."""
    one_way: bool


@dataclass(frozen=True)
class Remedy:
    """Its fields are the keys of the JSON. Those after `advice` are what to set, or None."""

    cause: str
    missed: int
    advice: str
    deadline: float | None = None
    rate: float | None = None
    """The most payload to send, in bit/s."""
    max_overhead: float | None = None
    code: str | None = None


def remedies(findings: Findings, given: Situation) -> Iterator[Remedy]:
    """The cause of most misses first."""
    for cause, (missed, figure) in sorted(findings.by_cause.items(), key=lambda item: -item[1][0]):
        yield _ADVISERS[cause](Remedy(cause.label, missed, ""), figure, findings.loss, given)


def uncounted(dropped: Mapping[str, int], usable_rate: float | None) -> Iterator[str]:
    """Remedies for what this machine dropped that no total counts as missed."""
    for place, remedy in _FOR_DROPS.items():
        if count := dropped.get(place):
            if place == "full_queue" and usable_rate:
                remedy += f" than {format_rate(usable_rate)}"
            yield f"{count:,} more {remedy}."


def _outage(remedy: Remedy, seconds: float, _loss: float, given: Situation) -> Remedy:
    story = f"The link was down for {_up_to(seconds)} at a time."
    if given.one_way:
        return _ahead(remedy, story, seconds, 0, given)
    remedy = _wait(remedy, story, MARGIN * seconds + given.rtt + NOTICE, given)
    other = "One more link (--via or --path) can do it with no delay."
    return replace(remedy, advice=f"{remedy.advice} {other}")


def _stall(remedy: Remedy, seconds: float, _loss: float, given: Situation) -> Remedy:
    story = f"The link held packets for {_up_to(seconds)}."
    return _wait(remedy, story, MARGIN * seconds + NOTICE, given)


def _narrow(remedy: Remedy, seconds: float, _loss: float, _given: Situation) -> Remedy:
    rate = _rounded(NARROW_BITS / max(seconds, 1e-6), floor)
    advice = (
        f"The link was too narrow for the traffic. Sending at most {format_rate(rate)} would "
        f"have saved about {SAVED:.0%} of them. An encoder can follow the usable rate in --status."
    )
    return replace(remedy, advice=advice, rate=rate)


def _loss(remedy: Remedy, burst: float, loss: float, given: Situation) -> Remedy:
    story = f"The link lost {loss:.1%} of its packets, more than was repaired in time."
    if given.one_way:
        return _ahead(remedy, story, burst, loss, given)
    cap = given.params.max_overhead
    needed = HEADERS + max(REPAIRS_A_LOSS * loss, MARGIN * burst / given.params.deadline)
    needed = min(ceil(10 * needed) / 10, DEFAULT_OVERHEAD)
    if cap is not None and cap < needed:
        advice = (
            f"{story} The cap of {cap:.0%} held repairs back; give --max-overhead {needed:.0%}."
        )
        return replace(remedy, advice=advice, max_overhead=needed)
    share = min(max(loss, 1e-3), 0.9)
    resends = max(ceil(log((1 - SAVED) * given.missed, share)) - 1, 1)
    return _wait(remedy, story, MARGIN * burst + resends * (given.rtt + NOTICE), given)


def _paused(end: str) -> "_Adviser":
    def advise(remedy: Remedy, seconds: float, _loss: float, given: Situation) -> Remedy:
        if not seconds:
            return replace(remedy, advice=f"The {end} machine was at its limit of memory.")
        story = (
            f"The {end} machine did not run midaslink for {_up_to(seconds)}; give it more CPU "
            "or a higher priority."
        )
        return _wait(remedy, story, MARGIN * seconds + NOTICE, given)

    return advise


def _unknown(remedy: Remedy, *_: object) -> Remedy:
    return replace(remedy, advice="The packets around them show nothing wrong with the link.")


def _wait(remedy: Remedy, story: str, seconds: float, given: Situation) -> Remedy:
    deadline = _rounded(max(seconds, SMALLEST_STEP * given.params.deadline), ceil)
    if deadline > MAX_DEADLINE:
        return replace(remedy, advice=f"{story} No deadline is that long.")
    alone = "" if given.params.adaptive or given.one_way else ", with no --code or --burst,"
    advice = f"A deadline of {_time(deadline)}{alone} would have saved about {SAVED:.0%} of them."
    return replace(remedy, advice=f"{story} {advice}", deadline=deadline)


def _ahead(remedy: Remedy, story: str, seconds: float, loss: float, given: Situation) -> Remedy:
    """With no way back, all protection is the sender's guess."""
    burst = _rounded(max(MARGIN * seconds, given.params.deadline / 10), ceil)
    deadline = _rounded(max(ONE_WAY_ROOM * burst, given.params.deadline), ceil)
    if deadline > MAX_DEADLINE:
        return replace(remedy, advice=f"{story} No code repairs that.")
    code = f"elastic:deadline={format_time(deadline)},burst={format_time(burst)}"
    if loss:
        code += f",loss={min(ceil(200 * loss) / 100, MAX_LOSS):.0%}"
    return replace(remedy, advice=f"{story} Give the sender --code {code}", code=code)


_Adviser = Callable[[Remedy, float, float, Situation], Remedy]
_ADVISERS: dict[Cause, _Adviser] = {
    Cause.OUTAGE: _outage,
    Cause.STALL: _stall,
    Cause.NARROW: _narrow,
    Cause.LOSS: _loss,
    Cause.SENDER: _paused("sending"),
    Cause.RECEIVER: _paused("receiving"),
    Cause.UNKNOWN: _unknown,
}


def _up_to(seconds: float) -> str:
    return f"up to {_time(seconds)}" if seconds < LONGEST_TOLD else f"over {LONGEST_TOLD} s"


def _time(seconds: float) -> str:
    seconds = _rounded(max(seconds, 1e-3), round)
    return f"{seconds:g} s" if seconds >= 1 else f"{seconds * 1e3:g} ms"


def _rounded(value: float, whole: Callable[[float], int]) -> float:
    """To two digits."""
    unit = 10.0 ** (floor(log10(value)) - 1)
    return round(whole(round(value / unit, 6)) * unit, 6)
