"""The `delay`, `rate` and `limit` options, each of which has several forms."""

import re
from decimal import Decimal

from midaslink.fec import ConfigError
from midaslink.fec.units import parse_percent, parse_tc_rate, parse_time

from .capacity import RateSteps, RateTrace
from .delay_trace import DEFAULT_STEP, DelayTrace
from .loss_grammar import Settings
from .settings import MAX_BYTES, MAX_LIMIT
from .traces.series import LONGEST_LAP, MAX_DELAY, read_delays, read_slots
from .words import Words, whole

_SIZE = re.compile(r"([0-9]{1,20}(?:\.[0-9]{1,20})?)([a-z]+)")
_BYTES = {"b": 1} | {
    prefix + unit: scale // divisor
    for prefix, scale in (("k", 1 << 10), ("m", 1 << 20), ("g", 1 << 30))
    for unit, divisor in (("", 1), ("b", 1), ("bit", 8))
}
_NO_RATE = re.compile(r"0+(\.0*)?(([kmg]i?)?(bit|bit/s|bps))?", re.I)


def parse_delay(words: Words) -> Settings:
    if words.skip("trace"):
        file = words.take(str, "the trace's file")
        times = _named_times(words, {"every": DEFAULT_STEP, "from": 0.0})
        return {"delay_trace": DelayTrace(read_delays(file), times["every"], times["from"])}
    delay, jitter = words.take(parse_time, "the delay's time"), words.take_number(parse_time, 0.0)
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
            steps.append((seconds, words.take(_step_rate, "the last step's rate")))
        if not steps:
            raise ConfigError("steps need times and rates, as in: rate steps 5s 5mbit 10s 1mbit")
        return {"capacity": RateSteps(tuple(steps))}
    rate = words.take(parse_tc_rate, "the rate")
    return {"rate": rate, "packet_overhead": words.take_number(whole(-28, 65_535), 0)}


def parse_limit(words: Words) -> Settings:
    text = words.take(str, "the limit's packet count or size")
    if not (size := _SIZE.fullmatch(text.lower())):
        return {"limit": whole(1, MAX_LIMIT)(text)}
    if size[2] not in _BYTES:
        raise ConfigError(f"{text!r} is not a packet count, or a size such as 280000b or 280kb")
    if not 1 <= (count := int(Decimal(size[1]) * _BYTES[size[2]])) <= MAX_BYTES:
        raise ConfigError(f"a limit in bytes must be from 1b to {MAX_BYTES >> 20}mb")
    return {"byte_limit": count}


def _named_times(words: Words, defaults: dict[str, float]) -> dict[str, float]:
    """Such as `every 20ms from 1m`, in any order."""
    times: dict[str, float] = {}
    while name := next((each for each in defaults if words.skip(each)), None):
        if name in times:
            raise ConfigError(f"{name} is given twice; keep one")
        times[name] = words.take(_trace_time, f"the time after {name}")
    return defaults | times


def _trace_time(text: str) -> float:
    if (seconds := parse_time(text)) > LONGEST_LAP / 1000:
        raise ConfigError(f"{text!r} is over the limit of a week")
    return seconds


def _step_rate(text: str) -> float:
    return 0.0 if _NO_RATE.fullmatch(text) else parse_tc_rate(text)
