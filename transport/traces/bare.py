"""Tells apart the files that hold nothing but numbers: zeros and ones, capacity, and delays."""

import re
from array import array
from dataclasses import replace
from itertools import islice

import numpy as np

from midaslink.fec import ConfigError
from midaslink.fec.loss import Replay

from .bits import read_bits
from .lines import lines_of
from .samples import Samples, median_of, trace_of
from .series import milliseconds_in, parse_delays, parse_slots
from .trace import Trace

_FEWEST = 10  # numbers; fewer may rise by chance
_RISING = 0.95  # the share of steps that rise in a capacity file, even in a spoilt one
_RUN_TOGETHER = re.compile("0[01]+|[01]{4,}")
_IF_DELAYS = "if they are delays, put the line delay_ms above them"


def read_numbers(text: str, ones: str | None) -> Trace:
    try:
        bits = read_bits(lines_of(text), ones)
    except ConfigError:
        if ones or not _are_milliseconds(text):
            raise
    else:
        first = [line.text for line in islice(lines_of(text), _FEWEST)]
        if not ones and all(re.fullmatch("1[01]{1,2}", each) for each in first):
            return replace(bits, notes=(f"Took each digit as a sample; {_IF_DELAYS}.",))
        return bits
    steps = np.diff(array("d", (value for _, value in milliseconds_in(text))))
    rises, falls = int((steps > 0).sum()), int((steps < 0).sum())
    if rises >= _FEWEST - 1 and rises >= _RISING * (rises + falls):
        return _capacity(text)
    if len(steps) < _FEWEST - 1 or (rises and not falls):
        raise ConfigError(f"it has too few different numbers to tell what they are; {_IF_DELAYS}")
    return _delays(text)


def _are_milliseconds(text: str) -> bool:
    """Whether it starts as a series does, and is not zeros and ones with a mistake among them."""
    count = bits = 0
    try:
        for line, value in milliseconds_in(text):
            count += 1
            bits += value in (0, 1) or bool(_RUN_TOGETHER.fullmatch(line.text))
    except ConfigError:
        pass
    return bits < count / 2


def _capacity(text: str) -> Trace:
    slots = parse_slots(text)
    note = (
        "Took each number as a millisecond at which 1,500 bytes may cross. If they are sequence "
        "numbers or delays, put the line seq or delay_ms above them."
    )
    pattern = Replay((), slots[-1])
    return Trace("a capacity trace in Mahimahi's form", pattern, 1e-3, slots=slots, notes=(note,))


def _delays(text: str) -> Trace:
    delays = np.asarray(parse_delays(text))
    note = (
        "Took each number as a one-way delay in milliseconds. If they are round trips, put the "
        "line rtt_ms above them."
    )
    samples = Samples(len(delays), np.arange(len(delays)), delays)
    return trace_of("a series of delays", samples, rtt=median_of(2 * delays), notes=[note])
