"""The words of a netem line, taken one by one.

The line may be a pasted `tc` command, or what `tc qdisc show` printed. Then only the words of
netem's options count.
"""

import logging
import re
import shlex
from collections import deque
from collections.abc import Callable, Sequence
from itertools import pairwise, takewhile
from typing import NamedTuple, TypeVar

from midaslink.fec import ConfigError
from midaslink.fec.units import parse_percent, parse_time

from .settings import Chance

BARE_NUMBER = re.compile(r"[0-9]+\.?[0-9]*")
_NANOSECONDS = re.compile(r"([0-9][0-9.]*)n(s|secs?)", re.I)

_OPENERS = {"sudo", "tc", "/sbin/tc", "/usr/sbin/tc", "qdisc", "netem", "$", "#"}
_ENDS = {*_OPENERS, "Sent", "&&", ";"}
"""Where a qdisc's options stop: at its statistics, or at the next command."""

_VERBS = {"add", "change", "replace", "link"}
_PLACES = {"dev": 2, "parent": 2, "handle": 2, "refcnt": 2, "root": 1, "offloaded": 1}
"""What says where a qdisc is attached, and how many words that takes."""

_SHAPERS = {"tbf", "htb", "hfsc", "cake"}

_T = TypeVar("_T")

log = logging.getLogger("midaslink")


class Words:
    def __init__(self, line: str) -> None:
        if line.lstrip().startswith(("[", "{")):
            raise ConfigError("tc's JSON is not read; run `tc qdisc show` without -j")
        lexer = shlex.shlex(line.replace("\\\n", " "), posix=True)
        lexer.whitespace_split, lexer.escape, lexer.commenters = True, "", ""
        try:
            words = list(lexer)
        except ValueError:
            raise ConfigError("a quote is not closed") from None
        self.pasted = _is_pasted(words)
        """Whether it comes from `tc`, so that a number without a unit means what it does there."""
        self.left = deque(_netem_options(words) if self.pasted else words)

    def time(self, text: str) -> float:
        if nanoseconds := _NANOSECONDS.fullmatch(text):
            return parse_time(f"{nanoseconds[1]}us") / 1000
        return parse_time(f"{text}us" if self.pasted and BARE_NUMBER.fullmatch(text) else text)

    def take(self, parse: Callable[[str], _T], what: str) -> _T:
        if not self.left:
            raise ConfigError(f"{what} is missing")
        return parse(self.left.popleft())

    def take_number(self, parse: Callable[[str], _T], default: _T) -> _T:
        """An optional value, which is told from the next option by its first character."""
        given = self.left and not self.left[0][:1].isalpha()
        return parse(self.left.popleft()) if given else default

    def take_named(self, parse: Callable[[str], _T], *names: str) -> dict[str, _T]:
        """Optional values: first bare and in their order, then by name, as tc prints them."""
        values: dict[str, _T] = {}
        for name in names:
            if not self.left or self.left[0] in names or self.left[0][:1].isalpha():
                break
            values[name] = parse(self.left.popleft())
        return self.take_labelled(parse, "value", names, values)

    def take_labelled(
        self,
        parse: Callable[[str], _T],
        what: str,
        names: Sequence[str],
        known: dict[str, _T] | None = None,
    ) -> dict[str, _T]:
        """Optional values such as `every 20ms from 1m`, in any order, beside those `known`."""
        values = dict(known or {})
        while name := next((each for each in names if self.skip(each)), ""):
            if name in values:
                raise ConfigError(f"{name} is given twice; keep one")
            values[name] = self.take(parse, f"the {what} after {name}")
        return values

    def take_chance(self, what: str) -> Chance:
        share = self.take(parse_percent, f"the percentage of {what}")
        return Chance(share, self.take_number(parse_percent, 0.0))

    def skip(self, word: str) -> bool:
        if found := bool(self.left) and self.left[0] == word:
            self.left.popleft()
        return found


def whole(low: int, high: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not re.fullmatch(r"-?[0-9]{1,20}", text) or not low <= int(text) <= high:
            raise ConfigError(f"{text!r} is not a whole number from {low} to {high:,}")
        return int(text)

    return parse


class _Qdisc(NamedTuple):
    kind: str
    device: str | None
    options: list[str]


def _is_pasted(words: list[str]) -> bool:
    return any(
        word == "qdisc" and before != "trace" for before, word in pairwise(["", *words])
    ) or ("netem" in words and words[0] in _OPENERS)


def _netem_options(words: list[str]) -> list[str]:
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
