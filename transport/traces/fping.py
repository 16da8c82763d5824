"""Logs of `fping -l`, `-c` and `-C`, of one host or several."""

import re
from collections.abc import Iterable
from math import nan

from midaslink.fec import ConfigError

from .files import MAX_LINES, MAX_STREAMS, Line, choose_stream
from .ping import Replies, unstamped
from .trace import Trace, check_length, interval_of, widened

_FEW = 10  # requests: a log that starts later than this is only the end of its run
_REMEMBERED = 4096  # requests: how far back a number is known to have come before

_TIME = r"\d{1,9}(?:\.\d{1,9})?"
_LINE = re.compile(
    r"(?P<host>[^\s\[]\S{0,254}(?: \(\S{1,60}\))?) +: +(?:"
    rf"\[(?P<number>\d{{1,9}})\], +(?:timed out|\d+ bytes, +(?P<time>{_TIME}) ms).*"
    r"|xmt/rcv/%(?:loss|return) = (?P<sent>\d{1,12})/(?P<received>\d{1,12})/.*"
    rf"|(?P<times>(?:-|\d+\.\d+)(?: +(?:-|{_TIME}))*+)"
    r"|duplicate for \[.*)"
)
_NUMBERED = re.compile(r"\[\d+\] *,")
_NOISE = re.compile(
    r"|ICMP .* for ICMP Echo sent to .*|\S+: error while sending ping: .*|fping6?: .*"
    r"|\S+: (?:Name or service|Temporary failure|No address).*"
    r"|[\d.]+ (?:targets|alive|unreachable|unknown addresses|timeouts|.*ICMP|ms \(|sec \().*"
)


def is_fping_log(lines: list[Line]) -> bool:
    matches = (_LINE.fullmatch(unstamped(line)[1]) for line in lines)
    return any(match and (not match["times"] or " " in match["times"]) for match in matches)


def read_fping(lines: Iterable[Line], stream: str | None) -> Trace:
    hosts: dict[str, _Host] = {}
    for place, line in enumerate(lines):
        stamp, text = unstamped(line)
        is_title = place < 2 and not hosts and not _NUMBERED.search(text)
        if match := _LINE.fullmatch(text):
            if (name := match["host"]) not in hosts:
                if len(hosts) == MAX_STREAMS:
                    raise ConfigError(f"it has more than the limit of {MAX_STREAMS:,} hosts")
                hosts[name] = _Host()
            hosts[name].take(match, nan if stamp is None else stamp)
        elif not (_NOISE.fullmatch(text) or line.cut_off or is_title):
            line.refuse("is not a line that fping prints")
    name, notes = choose_stream({name: len(host.replies) for name, host in hosts.items()}, stream)
    host = hosts[name]
    host.end_run()
    interval = interval_of(host.replies.numbers, host.replies.sent_at)
    return host.replies.trace("a log of fping", host.length, interval, notes)


class _Host:
    """Puts the runs of one host end to end."""

    def __init__(self) -> None:
        self.length = 0
        """Of the runs that have ended."""
        self.replies = Replies()
        self._seen = range(0)
        self._start = 0  # this run's place in `replies`
        self._told: dict[int, tuple[int, bool]] = {}  # recent numbers, and if they were answered

    def take(self, line: re.Match[str], stamp: float) -> None:
        if line["number"]:
            self._note(int(line["number"]), line["time"], stamp)
        elif line["sent"]:
            if int(line["received"]) and len(self.replies) == self._start:
                raise ConfigError(
                    "its summary counts replies that it does not list; run fping without -q or -Q"
                )
            self.end_run(int(line["sent"]))
        elif line["times"]:
            if line["times"].count(" ") >= MAX_LINES:
                raise ConfigError(f"it has more than the limit of {MAX_LINES:,} times on a line")
            if not self._seen:  # else they repeat the lines above
                for number, time in enumerate(re.finditer(r"\S+", line["times"])):
                    self._note(number, None if time[0] == "-" else time[0], nan)
            self.end_run(len(line["times"].split()))

    def end_run(self, sent: int = 0) -> None:
        first = self._seen.start if self._seen.start > _FEW else 0
        for place in range(self._start, len(self.replies)):
            self.replies.numbers[place] += self.length - first
        if 0 < self._start < len(self.replies):
            self.replies.sent_at[self._start] = nan  # the time between two runs is no outage
        self.length += max(self._seen.stop, sent) - first
        check_length(self.length)
        self._seen, self._start, self._told = range(0), len(self.replies), {}

    def _note(self, number: int, time: str | None, stamp: float) -> None:
        before, answered = self._told.get(number % _REMEMBERED, (None, False))
        again = before == number and (answered or not time)
        if again or number < self._seen.stop - _REMEMBERED:
            self.end_run()
        self._told[number % _REMEMBERED] = number, bool(time)
        self._seen = widened(self._seen, number)
        if time:
            round_trip = float(time) / 1e3
            self.replies.add(number, round_trip, stamp - round_trip)
