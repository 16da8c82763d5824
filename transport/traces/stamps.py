"""Time stamps that a logger or a spreadsheet wrote, in any country's form."""

import re

_DAY = 86_400

TIME_OF_DAY = re.compile(
    r"\[?(?:[^\W\d]{2,9}\.?,? )?"  # a weekday or a month
    r"(?:\d{1,4}(?:[-/. ] ?(?:\d{1,4}|[^\W\d]{3,9})|, \d{4}){1,2}\.?,?[ T_]+)?"
    r"(?P<hour>[01]?\d|2[0-4]):(?P<minute>[0-5]\d):(?P<second>[0-6]\d(?:[.,]\d{1,9})?)"
    r"(?:\s?(?P<half>[AP])\.?M\b\.?)?(?: ?(?:Z|UTC)\b|[+-]\d\d:?\d\d)?\]?",
    re.I,
)


class Clock:
    """Follows times of day past midnight. It ignores the date, whose order differs by country."""

    def __init__(self) -> None:
        self._last: float | None = None

    def seconds(self, stamp: re.Match[str]) -> float:
        hour = int(stamp["hour"])
        if stamp["half"]:
            hour = hour % 12 + 12 * (stamp["half"] in "Pp")
        time = 3600 * hour + 60 * int(stamp["minute"]) + float(stamp["second"].replace(",", "."))
        if self._last is not None:
            time += round((self._last - time) / _DAY) * _DAY
        self._last = time
        return time
