"""The JSON of `irtt client -o`, which tells the way up to the server from the way down."""

import json
import re
from array import array
from collections import Counter
from collections.abc import Iterator
from math import nan
from typing import Any

import numpy as np

from midaslink.fec import ConfigError

from .trace import MAX_SAMPLES, Floats, Samples, Trace, interval_of, median_of, trace_of, widened

_LONGEST_ENTRY = 8192  # characters; irtt writes about 1,100
_LOST = {
    "up": ("true", "true_up"),
    "down": ("true", "true_down"),
    "both": ("true", "true_up", "true_down"),
}
_START = re.compile(r'(?:\s|#[^\r\n]*+)*+\[?\s*+\{\s*+"')
_LIST = re.compile(r'"round_trips"\s*:\s*\[')
_INTERVAL = re.compile(r'"interval"\s*:\s*([1-9]\d{3,14})\s*[,}]')
_BETWEEN = re.compile(r"[\s,]*")


def is_json(text: str) -> bool:
    return bool(_START.match(text))


def read_irtt(text: str, stream: str | None) -> Trace:
    if (way := stream or "up") not in _LOST:
        raise ConfigError(f"it has no stream named {stream!r}, only up, down and both")
    numbers, times, notes = array("q"), array("d"), list[str]()
    outcomes, seen = Counter[str](), range(0)
    for place, entry in enumerate(_entries(text, notes), 1):
        number, outcome, values = _fields(entry, place)
        seen = widened(seen, number)
        outcomes[outcome] += 1
        if outcome not in _LOST[way]:
            numbers.append(number)
            times.extend(values)
    sent_at, round_trips, up, down = np.reshape(times, (-1, 4)).T
    delays = _one_way(round_trips, *((down, up) if way == "down" else (up, down)), notes, way)
    stated = _INTERVAL.search(text)
    interval = int(stated[1]) / 1e9 if stated else interval_of(numbers, sent_at)
    taken = {"up": "the way up to the server", "down": "the way down", "both": "both ways"}[way]
    notes.insert(
        0,
        f"Took {taken}; the streams are up, down and both. Of {outcomes.total():,} packets, "
        f"{outcomes['true_up']:,} were lost on the way up, {outcomes['true_down']:,} on the way "
        f"down, and {outcomes['true']:,} on an unknown way, which count for each.",
    )
    samples = Samples(len(seen), np.subtract(numbers, seen.start), delays, sent_at)
    return trace_of("irtt's JSON", samples, interval, median_of(round_trips), notes)


def _entries(text: str, notes: list[str]) -> Iterator[Any]:
    """One at a time: the whole document would take many times the text's memory."""
    if not (start := _LIST.search(text)):
        raise ConfigError("it is JSON, but lacks the list of round_trips that irtt writes")
    decoder, at = json.JSONDecoder(), start.end()
    while (gap := _BETWEEN.match(text, at)) and not text.startswith("]", at := gap.end()):
        piece = text[at : at + _LONGEST_ENTRY]
        try:
            entry, size = decoder.raw_decode(piece)
        except (ValueError, RecursionError):
            if len(piece) == _LONGEST_ENTRY or "]" in piece:
                line = text.count("\n", 0, at) + 1
                raise ConfigError(f"the round trip at line {line:,} is not valid JSON") from None
            notes.append("It is cut off, and was read as far as it goes.")
            return
        yield entry
        at += size


def _fields(entry: Any, place: int) -> tuple[int, str, list[float]]:
    """Its number and outcome, and in seconds: when it was sent, its round trip, up and down."""
    try:
        number, outcome = entry["seqno"], str(entry["lost"]).lower()
        sent = entry.get("timestamps", {}).get("client", {}).get("send", {})
        delay = entry.get("delay") or {}
        values = [sent.get("monotonic"), *map(delay.get, ("rtt", "send", "receive"))]
        sound = all(each is None or abs(each) < 2**63 for each in values)
        if sound and 0 <= number < MAX_SAMPLES and outcome in ("false", *_LOST["both"]):
            return int(number), outcome, [nan if each is None else each / 1e9 for each in values]
    except (AttributeError, KeyError, TypeError):
        pass
    raise ConfigError(f"round trip {place:,} lacks a seqno, lost or delay as irtt writes them")


def _one_way(
    round_trips: Floats, there: Floats, back: Floats, notes: list[str], way: str
) -> Floats:
    """A one-way delay is the difference of two clocks, so it may be off by a constant."""
    halves = np.maximum(round_trips, 0) / 2
    if way == "both" or np.isnan(there + halves).all():
        return halves
    if not ((there < 0).any() or (back < 0).any()):
        return there
    notes.append(
        "The two clocks disagree, so the lowest delay was set to half the lowest round trip."
    )
    return np.asarray(there - np.nanmin(there) + np.nanmin(halves))
