"""Finds the largest packet that a path carries, by probing (RFC 8899). Sizes are of bodies.

The size starts at the ceiling, so a path that carries it never sees a smaller cut. A search begins
at the start, and whenever large packets seem to vanish. It first tries the present size. If that
fails, the size falls to one that is known to pass, and climbs back by halving the range.

An empty packet follows each probe. Only if that arrives does the probe's loss count, so an outage
is never taken for a small path.
"""

import logging
from math import inf

from ...native import longest

MAX_PROBES = 3
"""Lost probes of one size that rule it out, as in RFC 8899."""

PRECISION = 8
"""Bytes. The search ends when the size is known so well, since the rest is under 1% of a packet."""

SUSPICIOUS = 3
"""Lost packets, with none as large arriving since, that call the size into doubt."""

RAISE_AFTER = 30.0
"""Seconds until a larger size is tried again. RFC 8899 waits 600, but a try costs three packets."""

log = logging.getLogger("midaslink")


class MtuSearch:
    def __init__(self, floor: int, ceiling: int, headers: int) -> None:
        """`headers` turns a size into that of the UDP datagram."""
        self.room = self._found = self._ceiling = ceiling
        self.wake_at = inf
        """When to send `probe()`."""
        self._floor, self._headers = min(floor, ceiling), headers
        self._searching = False
        self._passes, self._fails = self._floor, ceiling + 1  # the bounds of the search
        self._probing = self._failures = 0  # the size that is on its way, and its losses so far
        self._probe_lost = False
        self._doubted = inf  # the size whose loss began the search
        self._suspect = self._suspicions = 0  # the largest lost packet, and how many were lost

    @property
    def largest_datagram(self) -> int | None:
        """That passes, if the path has turned out to carry less than the MTU."""
        return self._found + self._headers if self._found < self._ceiling else None

    def start(self, now: float) -> None:
        if not self._searching:
            self.wake_at = now

    def probe(self) -> int:
        """The size of the probe to send now."""
        if not self._searching:
            self._searching, self._passes, self._fails = True, self._floor, self._ceiling + 1
        self.wake_at, self._probing, self._probe_lost = inf, self._candidate(), False
        return self._probing

    def arrived(self, bodies: list[bytes], now: float) -> None:
        """Of any packets, since each that arrives is as good as a probe."""
        if self._suspicions or self._searching:
            size = longest(bodies)
            if size >= self._suspect:
                self._suspect = self._suspicions = 0
            if size >= self._doubted and self._fails > self._ceiling:  # a false alarm
                self._probing = self._failures = 0
                self._conclude(now)
                return
            self._passes = max(self._passes, size)
            if self._probing and (self._probe_lost or size >= self._probing):
                self._failures += size < self._probing
                self._advance(now)

    def lost(self, size: int, count: int) -> None:
        if self._floor < size <= self.room:
            self._suspect = max(self._suspect, size)
            self._suspicions += count

    def probe_lost(self, size: int, now: float) -> None:
        """Of a probe, or of the empty packet after it."""
        if size and size == self._probing:
            self._probe_lost = True
        elif self._probe_lost:
            self._advance(now)

    def review(self, probe_is_out: bool, now: float) -> None:
        """Call this after each acknowledgement."""
        if self._probing and not probe_is_out:  # its outcome was never told
            self._advance(now)
        if self._suspicions >= SUSPICIOUS:
            if not self._searching:
                self._doubted, self.wake_at = self._suspect, now
            self._suspect = self._suspicions = 0

    def _candidate(self) -> int:
        if self._passes < self.room:
            return self.room
        if self._fails <= self._ceiling:
            return (self._passes + self._fails) // 2
        nudge = min(self._passes + PRECISION, self._ceiling)  # has anything changed?
        return nudge if self._passes == self._found else self._ceiling

    def _advance(self, now: float) -> None:
        if self._passes >= self._probing:
            self._failures = 0
        elif self._failures >= MAX_PROBES:
            self._fails, self._failures = self._probing, 0
        if not self._passes < self.room < self._fails:
            self.room = self._passes
        self._probing, self._probe_lost, self.wake_at = 0, False, now
        narrowed = self._fails <= self._ceiling and self._fails - self._passes <= PRECISION
        if narrowed or self._passes >= self._ceiling:
            self._conclude(now)

    def _conclude(self, now: float) -> None:
        self._searching, self._doubted = False, inf
        self.wake_at = now + RAISE_AFTER if self.room < self._ceiling else inf
        if self.room != self._found:
            self._found = self.room
            log.warning(
                "the path carries UDP datagrams of up to %d bytes; packets are now cut to fit",
                self.room + self._headers,
            )
