"""The `delay`, `rate`, `slot` and `limit` options, each of which has several forms."""

import logging
import re
from decimal import Decimal
from math import inf

from midaslink.fec import ConfigError
from midaslink.fec.units import parse_percent, parse_tc_rate, parse_time

from ..traces.series import LONGEST_LAP, read_delays, read_slots
from ..traces.trace import MAX_DELAY
from .capacity import RateSteps, RateTrace
from .delay_trace import DEFAULT_STEP, DelayTrace
from .jitter import parse_distribution
from .loss_grammar import Settings
from .settings import MAX_BYTES, MAX_LIMIT
from .slots import Slotting
from .words import BARE_NUMBER, Words, whole

_SIZE = re.compile(r"([0-9]{1,20}(?:\.[0-9]{1,20})?)([a-z]+)")
_BYTES = {"b": 1} | {
    prefix + unit: scale // divisor
    for prefix, scale in (("k", 1 << 10), ("m", 1 << 20), ("g", 1 << 30))
    for unit, divisor in (("", 1), ("b", 1), ("bit", 8))
}
_NO_RATE = re.compile(r"0+(\.0*)?(([kmg]i?)?(bit|bit/s|bps))?", re.I)
_LARGEST_COUNT = 2**32 - 1  # that tc takes

log = logging.getLogger("midaslink")


def parse_delay(words: Words) -> Settings:
    if words.skip("trace"):
        file = words.take(str, "the trace's file")
        times = _named_times(words, {"every": DEFAULT_STEP, "from": 0.0})
        return {"delay_trace": DelayTrace(read_delays(file), times["every"], times["from"])}
    delay, jitter = words.take(words.time, "the delay's time"), words.take_number(words.time, 0.0)
    if delay + jitter > MAX_DELAY:
        raise ConfigError("the delay is over the limit of an hour")
    correlation = words.take_number(parse_percent, 0.0)
    return {"delay": delay, "jitter": jitter, "jitter_correlation": correlation}


def parse_rate(words: Words) -> Settings:
    if words.skip("trace"):
        file = words.take(str, "the trace's file")
        start = _named_times(words, {"from": 0.0})["from"]
        return {"capacity": RateTrace(read_slots(file), start)}
    if words.skip("steps"):
        steps = []
        while (seconds := words.take_number(_trace_time, None)) is not None:
            steps.append((seconds, words.take(_rate_or_zero, "the last step's rate")))
        if not steps:
            raise ConfigError("steps need times and rates, as in: rate steps 5s 5mbit 10s 1mbit")
        return {"capacity": RateSteps(tuple(steps))}
    text = words.take(str, "the rate")
    if text.endswith("%"):
        raise ConfigError("a share of a device's speed cannot be emulated; give a rate, as 5mbit")
    rate = _rate_or_zero(f"{text}bit" if words.pasted and BARE_NUMBER.fullmatch(text) else text)
    names = "packetoverhead", "cellsize", "celloverhead"
    given = words.take_named(whole(-65_535, 65_535), *names)
    per_packet, cell, per_cell = (given.get(name, 0) for name in names)
    if cell < 0 or (cell and cell + per_cell <= 0):
        raise ConfigError("a cell's size must be above zero, both with its overhead and without")
    return {
        "rate": rate or None,
        "packet_overhead": per_packet,
        "cell_size": cell,
        "cell_overhead": per_cell,
    }


def parse_slot(words: Words) -> Settings:
    if words.skip("distribution"):
        name = _slot_distribution(words)
        wait, jitter = (words.take(words.time, f"the slot's {x}") for x in ("delay", "jitter"))
    else:
        shortest = words.take(words.time, "the slot's shortest wait")
        if (longest := words.take_number(words.time, shortest)) < shortest:
            raise ConfigError("give a slot's shortest wait before the longest")
        name, wait, jitter = "uniform", (longest + shortest) / 2, (longest - shortest) / 2
    if wait + jitter > MAX_DELAY:
        raise ConfigError("a slot's wait is over the limit of an hour")
    most = words.take_labelled(_count, "count", ("packets", "bytes"))
    packets, size = (most.get(unit) or inf for unit in ("packets", "bytes"))
    return {"slots": Slotting(wait, jitter, name, packets, size)}


def _slot_distribution(words: Words) -> str:
    if words.left and words.left[0][:1].isdigit():
        log.warning("tc does not print which distribution a slot has; taking it as normal")
        return "normal"
    return words.take(parse_distribution, "the distribution's name")


def parse_limit(words: Words) -> Settings:
    text = words.take(str, "the limit's packet count or size")
    count = _count(text)
    if words.pasted or not _SIZE.fullmatch(text.lower()):  # to tc, 10k is 10,240 packets
        if count > MAX_LIMIT:
            log.warning("the limit is cut to %s packets, the most that may wait", f"{MAX_LIMIT:,}")
        return {"limit": min(count, MAX_LIMIT)}
    if not 1 <= count <= MAX_BYTES:
        raise ConfigError(f"a limit in bytes must be from 1b to {MAX_BYTES >> 20}mb")
    return {"byte_limit": count}


def _count(text: str) -> int:
    """A whole number, or a size in tc's units."""
    if not (size := _SIZE.fullmatch(text.lower())):
        return whole(0, _LARGEST_COUNT)(text)
    if size[2] not in _BYTES:
        raise ConfigError(f"{text!r} is not a packet count, or a size such as 280000b or 280kb")
    return int(Decimal(size[1]) * _BYTES[size[2]])


def _named_times(words: Words, defaults: dict[str, float]) -> dict[str, float]:
    return defaults | words.take_labelled(_trace_time, "time", list(defaults))


def _trace_time(text: str) -> float:
    if (seconds := parse_time(text)) > LONGEST_LAP / 1000:
        raise ConfigError(f"{text!r} is over the limit of a week")
    return seconds


def _rate_or_zero(text: str) -> float:
    return 0.0 if _NO_RATE.fullmatch(text) else parse_tc_rate(text)
