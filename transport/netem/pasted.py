"""Finds netem's options in a pasted `tc` command, or in what `tc qdisc show` printed."""

import logging
from itertools import pairwise, takewhile
from typing import NamedTuple

from midaslink.fec import ConfigError

_OPENERS = {"sudo", "tc", "/sbin/tc", "/usr/sbin/tc", "qdisc", "netem", "$", "#"}
_ENDS = {*_OPENERS, "Sent", "&&", ";"}
"""Where a qdisc's options stop: at its statistics, or at the next command."""

_VERBS = {"add", "change", "replace", "link"}
_PLACES = {"dev": 2, "parent": 2, "handle": 2, "refcnt": 2, "root": 1, "offloaded": 1}
"""What says where a qdisc is attached, and how many words that takes."""

_SHAPERS = {"tbf", "htb", "hfsc", "cake"}

log = logging.getLogger("midaslink")


class _Qdisc(NamedTuple):
    kind: str
    device: str | None
    options: list[str]


def is_pasted(words: list[str]) -> bool:
    return any(
        word == "qdisc" and before != "trace" for before, word in pairwise(["", *words])
    ) or ("netem" in words and words[0] in _OPENERS)


def netem_options(words: list[str]) -> list[str]:
    """Those of the one netem among the qdiscs."""
    if "qdisc" not in words:
        return words[words.index("netem") + 1 :]
    starts = [place for place, word in enumerate(words) if word == "qdisc"]
    qdiscs = [_qdisc(words[start + 1 : end]) for start, end in pairwise([*starts, len(words)])]
    netems = [each for each in qdiscs if each.kind == "netem"]
    if not netems:
        raise ConfigError("it has no netem qdisc, and only netem can be emulated")
    if len(netems) > 1:
        raise ConfigError(f"it has {len(netems)} netem qdiscs; keep the line of one")
    for kind, device, _ in qdiscs:
        if kind in _SHAPERS and device == netems[0].device:
            log.warning("the %s qdisc is not emulated; give netem a `rate` in its place", kind)
    return netems[0].options


def _qdisc(words: list[str]) -> _Qdisc:
    """A command has the places before the kind, and a listing has them after it."""
    kind, device, at = "", None, 0
    while at < len(words):
        word = words[at]
        if word == "dev":
            device = next(iter(words[at + 1 : at + 2]), None)
        if word in _PLACES or word in _VERBS or word.endswith(":"):
            at += _PLACES.get(word, 1)
        elif kind:
            break
        else:
            kind, at = word, at + 1
    return _Qdisc(kind, device, list(takewhile(lambda word: word not in _ENDS, words[at:])))
