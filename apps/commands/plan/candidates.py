"""The settings that `plan` tries."""

from collections.abc import Iterator
from contextlib import suppress
from math import floor

from midaslink.apps.trials.prediction import Traffic
from midaslink.fec import ConfigError
from midaslink.fec.advice import code_for_frame
from midaslink.fec.code import FixedCode
from midaslink.fec.elastic.code import ElasticCode
from midaslink.fec.elastic.encoder import MAX_IN_FLIGHT
from midaslink.fec.spec import as_fixed_code
from midaslink.fec.units import format_time
from midaslink.transport.carriers.udp.link import room
from midaslink.transport.session.terms.options import Options
from midaslink.transport.session.terms.terms import (
    ALLOWANCE,
    DEFAULT_MTU,
    MAX_DEADLINE,
    MIN_INTERVAL,
    Terms,
)
from midaslink.transport.session.wire.envelopes import ENVELOPE
from midaslink.transport.tunnel.tags import TAG_SIZE

MAX_DELAY = 20
"""Frames. Beyond that a fixed code is slow to build and to run, and the elastic one is better."""

_BURST_SHARES = (0.1, 0.2, 0.35, 0.5, 0.7, 0.9)


def candidates(
    deadline: float, traffic: Traffic, isolated_loss: float, jitter: float, budget: float | None
) -> list[Terms]:
    """The first is the link as it is, without protection."""
    _check_pace(traffic, deadline)
    jitter = min(round(jitter, 3), deadline / 2, ElasticCode.choose(deadline).longest_burst - 0.001)
    longest = ElasticCode.choose(deadline, jitter=jitter).longest_burst
    loss = min(max(float(f"{isolated_loss:.1g}"), 0.005), 0.3)
    codes = [
        ElasticCode.choose(deadline, 0, loss=0),
        *(
            ElasticCode.choose(deadline, min(round(s * deadline, 3), longest), loss, jitter=jitter)
            for s in _BURST_SHARES
        ),
    ]
    codes.append(ElasticCode.choose(deadline, "auto", max_overhead=budget))
    terms = [Terms.choose(code, interval=slot_time(traffic)) for code in dict.fromkeys(codes)]
    for spec in _fixed_specs(floor((deadline - ALLOWANCE / 2) / traffic.interval) - 1):
        with suppress(ConfigError):
            if code := _fitted(spec, traffic.size + TAG_SIZE + ENVELOPE.size):
                terms.append(Terms.choose(code, interval=traffic.interval, deadline=deadline))
    return terms


def slot_time(traffic: Traffic) -> float:
    """The interval for an elastic code's terms. It has no slots, so its messages may be closer."""
    return max(traffic.interval, MIN_INTERVAL)


def _check_pace(traffic: Traffic, deadline: float) -> None:
    if traffic.interval > MAX_DEADLINE:
        raise ConfigError(
            f"this --rate and --size leave over the limit of {format_time(MAX_DEADLINE)} between "
            "messages; raise the rate or lower the size"
        )
    if (messages := round(deadline / traffic.interval)) > MAX_IN_FLIGHT:
        raise ConfigError(
            f"this --rate and --size make {messages:,} messages a deadline, over a session's limit "
            f"of {MAX_IN_FLIGHT:,}; lower the rate or the deadline, or raise the size"
        )


def _fixed_specs(T: int) -> Iterator[str]:
    if 2 <= T <= MAX_DELAY:
        for B in sorted({max(T * quarters // 4, 2) for quarters in (1, 2, 3)}):
            yield f"midas:N=2,B={B},T={T}"
            yield f"smds:k={T},n={T + B},T={T}"
        yield f"ms:B={T - 1},T={T}"


def _fitted(spec: str, length: int) -> FixedCode | None:
    code, packet_size = as_fixed_code(spec), room(DEFAULT_MTU, Options(key=bytes(32)))
    if length <= code.largest_frame(packet_size):
        return code
    wider = code_for_frame(code, length, packet_size)
    return as_fixed_code(wider) if wider else None
