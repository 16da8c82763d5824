"""The words of a netem line, taken one by one."""

import re
import shlex
from collections import deque
from collections.abc import Callable, Sequence
from typing import TypeVar

from midaslink.fec import ConfigError
from midaslink.fec.units import parse_percent, parse_time

from .pasted import is_pasted, netem_options
from .settings import Chance

_T = TypeVar("_T")

BARE_NUMBER = re.compile(r"[0-9]+\.?[0-9]*")
_NANOSECONDS = re.compile(r"([0-9][0-9.]*)n(s|secs?)", re.I)


class Words:
    def __init__(self, line: str) -> None:
        """Of a `tc` command or listing, only netem's options count."""
        if line.lstrip().startswith(("[", "{")):
            raise ConfigError("tc's JSON is not read; run `tc qdisc show` without -j")
        lexer = shlex.shlex(line.replace("\\\n", " "), posix=True)
        lexer.whitespace_split, lexer.escape, lexer.commenters = True, "", ""
        try:
            words = list(lexer)
        except ValueError:
            raise ConfigError("a quote is not closed") from None
        self.pasted = is_pasted(words)
        """Whether it comes from `tc`, so that a number without a unit means what it does there."""
        self.left = deque(netem_options(words) if self.pasted else words)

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
