"""How long a test stream took to send, as either end can tell."""

from time import monotonic


class Pace:
    """From two messages' numbers and times, so that losses and the close do not count."""

    def __init__(self) -> None:
        self._opened_at = monotonic()
        self._first: tuple[int, float] | None = None
        self._last = 0, 0.0

    def note(self, sequence: int, sent_at: float) -> None:
        self._first = self._first or (sequence, sent_at)
        self._last = max(self._last, (sequence, sent_at))

    def seconds_for(self, messages: int) -> float:
        """Until two messages have been noted, the whole time that the session has been open."""
        (first, start), (last, end) = self._first or self._last, self._last
        if end <= start:
            return monotonic() - self._opened_at
        return messages * (end - start) / (last - first)
