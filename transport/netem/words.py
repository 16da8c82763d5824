"""The words of a netem line, taken one by one."""

import re
import shlex
from collections import deque
from collections.abc import Callable
from typing import TypeVar

from midaslink.fec import ConfigError
from midaslink.fec.units import parse_percent

from .settings import Chance

_T = TypeVar("_T")


class Words:
    def __init__(self, line: str) -> None:
        """Of a whole `tc` command, only what follows the word netem counts."""
        lexer = shlex.shlex(line.replace("\\\n", " "), posix=True)
        lexer.whitespace_split, lexer.escape, lexer.commenters = True, "", ""
        try:
            words = list(lexer)
        except ValueError:
            raise ConfigError("a quote is not closed") from None
        if "netem" in words and words[0] in ("sudo", "tc", "qdisc", "netem", "$", "#", "/sbin/tc"):
            words = words[words.index("netem") + 1 :]
        self.left = deque(words)

    def take(self, parse: Callable[[str], _T], what: str) -> _T:
        if not self.left:
            raise ConfigError(f"{what} is missing")
        return parse(self.left.popleft())

    def take_number(self, parse: Callable[[str], _T], default: _T) -> _T:
        """An optional value, which is told from the next option by its first character."""
        given = self.left and not self.left[0][:1].isalpha()
        return parse(self.left.popleft()) if given else default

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
