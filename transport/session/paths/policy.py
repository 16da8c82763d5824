"""How much to protect: a pure function of what the receiver has reported.

`step` takes the state and one observation and gives the next state; `setting` reads the state.
Neither has a clock, so with no feedback nothing changes.

- Protection covers the longest recent outage that a request could not, and that the budget can.
- It rises with the report of an outage, and fades once the link has been calm for a while.
- A standing queue means congestion, not radio loss: all redundancy stops, and comes back only
  into the room that the bottleneck is seen to have.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from math import exp, inf
from statistics import median
from typing import NamedTuple

from midaslink.fec.elastic.code import DEFAULT_LOSS, MAX_LOSS

FIRST_STEP, FIRST_GUESS = 0.2, 2 / 3
"""The share of the deadline that is protected until a narrow path would have shown its queue, and
then until the link is known."""

FEW, MEMORY = 20, 48
"""Outages that it takes to know a link, and that are remembered, for up to ten minutes."""

SHORTEST_HOLD, LONGEST_HOLD = 10.0, 120.0
"""Calm seconds before protection fades. Between the two it is four usual gaps between outages."""

FADE = 0.8
"""How long fading takes, as a share of the hold."""

HEADROOM, PROBING = 0.9, 0.08
"""The share of a bottleneck that is used, and how fast its estimate grows each second."""

BREAKER_LOSS, BREAKER_TIME = 0.1, 5.0
"""So much loss behind a standing queue, for so many seconds, trips the circuit breaker."""

_LOSS_MEMORY = 5.0  # seconds


def queue_threshold(deadline: float) -> float:
    return min(max(deadline / 5, 0.01), 0.1)


def shortest_outage(deadline: float) -> float:
    """A shorter burst counts as isolated loss."""
    return deadline / 10


class Limits(NamedTuple):
    deadline: float
    span: float
    max_overhead: float


class Observation(NamedTuple):
    """What has happened since the last one."""

    seconds: float
    packets: int
    lost: int
    isolated: int
    outages: tuple[float, ...]
    transit: float
    """The least delay, plus a constant that is not known."""
    jitter: float
    """How far the most delayed packet was behind that."""
    queue_rate: float
    """Wire bits a second through a standing queue; zero if the receiver sees none."""
    rtt: float | None
    payload_rate: float
    framing: float
    """Headers, as a share of the payload."""


@dataclass(frozen=True)
class State:
    age: float = 0.0
    outages: tuple[tuple[float, float], ...] = ()
    """When each was reported, and how long it lasted."""
    loss: float = 0.0
    """The share of isolated losses."""
    usual_loss: float = 0.0
    """The share of all losses, while there is no queue."""
    last_loss: float = -inf
    floor: float = inf
    """The transit of an empty path."""
    congested: bool = False
    capacity: float = inf
    """Wire bits a second."""
    overloaded: float = 0.0
    """Seconds of heavy loss behind a queue."""
    tripped: bool = False
    jitter: float = 0.0
    rtt: float = inf
    payload_rate: float = 0.0
    framing: float = 0.0


class Setting(NamedTuple):
    burst: float
    span: float
    """The time from a symbol to its repair: the deadline, less what timers and jitter take."""
    loss: float
    resend: bool
    overhead: float
    """The most that may be spent now."""
    usable_rate: float | None
    """Payload bits a second that the path is believed to carry, if a limit has been met."""
    rate_cap: float | None
    """Wire bits a second, while the circuit breaker is open."""


def step(state: State, seen: Observation, limits: Limits) -> State:
    age = state.age + seen.seconds
    weight = 1 - exp(-seen.seconds / _LOSS_MEMORY)
    state = replace(
        _follow_queue(state, seen, limits),
        age=age,
        rtt=inf if seen.rtt is None else seen.rtt,
        payload_rate=_smooth(state.payload_rate, seen.payload_rate, 10 * weight),
        framing=_smooth(state.framing, seen.framing, 10 * weight),
    )
    if state.congested:
        return state  # these losses are the queue's, and more repairs would feed it
    outages = (*state.outages, *((age, lasted) for lasted in seen.outages))[-MEMORY:]
    return replace(
        state,
        outages=tuple(each for each in outages if each[0] > age - 600),
        loss=state.loss + weight * (seen.isolated / max(seen.packets, 1) - state.loss),
        # The value that a fifth of the reports exceed, so that a rare stall costs nothing.
        jitter=max(
            state.jitter + limits.deadline * weight * (0.8 if seen.jitter > state.jitter else -0.2),
            0,
        ),
        usual_loss=state.usual_loss
        + weight * (seen.lost / max(seen.packets, 1) - state.usual_loss),
        last_loss=age if seen.isolated else state.last_loss,
    )


def setting(state: State, limits: Limits) -> Setting:
    usable = HEADROOM * state.capacity / (1 + state.framing) if state.capacity < inf else None
    cap = HEADROOM * state.capacity if state.tripped else None
    if state.congested:
        return Setting(0, limits.span, 0, False, 0, usable, cap)

    room = HEADROOM * state.capacity / state.payload_rate - 1 if state.payload_rate else inf
    overhead = min(limits.max_overhead, room)
    spare = (limits.deadline - limits.span) / 2  # half the allowance is for jitter already
    span = max(limits.span - max(state.jitter - spare, 0), limits.span / 2)
    resend = state.rtt < span * 0.75
    loss = min(max(1.5 * state.loss, DEFAULT_LOSS), MAX_LOSS)
    repairs = (overhead - state.framing) / (1 + 1.2 * state.framing)
    affordable = span * min(max(repairs - 2 * loss - 0.02, repairs / 2), 0.98)

    by_request = span + 2 * spare - state.rtt if resend else 0
    burst = _for_outages(state, by_request, affordable, FIRST_GUESS * limits.deadline)
    if state.rtt > limits.span / 3:  # else even the first outage can be left to requests
        guess = FIRST_GUESS if state.age > 4 * limits.span else FIRST_STEP
        burst = max(burst, guess * limits.deadline * _left(state.age, SHORTEST_HOLD / 2))
    if not resend and _left(state.age - state.last_loss, SHORTEST_HOLD):
        burst = max(burst, shortest_outage(limits.deadline))
    return Setting(max(min(burst, affordable), 0), span, loss, resend, overhead, usable, cap)


def _for_outages(state: State, shortest: float, longest: float, guess: float) -> float:
    worthwhile = [(at, lasted) for at, lasted in state.outages if shortest < lasted <= longest]
    if not worthwhile:
        return 0
    gaps = [later - earlier for (earlier, _), (later, _) in pairwise(worthwhile)]
    hold = min(max(4 * median(gaps or [0]), SHORTEST_HOLD), LONGEST_HOLD)
    # The longest of a few outages says little about the next, so a few get more than they showed.
    burst = max(lasted for _, lasted in worthwhile) * (1 + 0.4 / len(worthwhile))
    if len(worthwhile) < FEW and not shortest:
        burst = max(burst, guess)
    calm = state.age - worthwhile[-1][0]
    return burst * _left(calm, hold)


def _left(calm: float, hold: float) -> float:
    """The share of protection that is left after so many calm seconds."""
    return min(max(1 - (calm - hold) / (FADE * hold), 0), 1)


def _smooth(old: float, new: float, weight: float) -> float:
    return old + min(weight, 1) * (new - old) if old else new


def _follow_queue(state: State, seen: Observation, limits: Limits) -> State:
    loss = seen.lost / max(seen.packets, 1) - 2 * state.usual_loss  # what the queue may have added
    floor = min(state.floor, seen.transit)
    # A queue that overflows keeps losing. Delay that stays without more loss is a longer route.
    floor += (seen.transit - floor) * min(seen.seconds * (1 if loss < 0.01 else 0.01), 1)
    delayed = seen.transit - floor > queue_threshold(limits.deadline)
    congested = bool(seen.queue_rate) or (delayed and state.congested)

    capacity = seen.queue_rate or state.capacity
    if not congested:
        capacity *= 1 + PROBING * seen.seconds
        if capacity * HEADROOM > state.payload_rate * (2 + limits.max_overhead):
            capacity = inf
    heavy = congested and loss > BREAKER_LOSS
    overloaded = max(state.overloaded + (seen.seconds if heavy else -seen.seconds), 0)
    tripped = (state.tripped or overloaded > BREAKER_TIME) and capacity < inf
    return replace(
        state,
        floor=floor,
        congested=congested,
        capacity=capacity,
        overloaded=min(overloaded, 2 * BREAKER_TIME),
        tripped=tripped,
    )
