"""A path that the visitor can cut, and what it is doing in words."""

from math import inf

from midaslink.apps.output.wording import format_rate
from midaslink.transport.inputs.address import IPV4_HEADERS, Path
from midaslink.transport.netem.impairment import Impairment
from midaslink.transport.netem.settings import Netem

READABLE = 0.4
"""Seconds for which even the shortest outage is told of."""


class Cuttable(Impairment[Path]):
    """It only delays until `begin`, so that no handshake shifts one side's losses."""

    def __init__(self, netem: Netem) -> None:
        self._settings, self._clear = netem, Netem(delay=netem.base_delay)
        super().__init__(self._clear)
        self.is_cut = False
        self.offered = 0
        """Bytes, with IP and UDP headers."""

    def begin(self, now: float) -> None:
        self.change(self._settings)
        self.start(now)
        self.offered = 0

    def end(self) -> None:
        """So that the session can close."""
        self.change(self._clear)
        self.is_cut = False

    def push(self, packet: bytes, route: Path, now: float) -> bool:
        self.offered += len(packet) + IPV4_HEADERS
        return not self.is_cut and super().push(packet, route, now)


class Commentary:
    """Reads the same seeded timeline as the path's packets meet."""

    def __init__(self, netem: Netem) -> None:
        self._capacity, self._outages = netem.capacity, netem.blackouts()
        self._latest, self._next = (-inf, -inf), next(self._outages, (inf, inf))

    def at(self, time: float, *, is_cut: bool) -> tuple[str, str]:
        """`up`, `down` or `cut`, and the words. The time counts from `begin`, and never falls."""
        while self._next[0] <= time:
            self._latest = max(self._latest, self._next, key=lambda span: span[1])
            self._next = next(self._outages, (inf, inf))
        begin, end = self._latest
        if is_cut:
            return "cut", "is cut"
        if time < max(end, begin + READABLE):
            return "down", f"drops out for {(end - begin) * 1e3:,.0f} ms"
        if capacity := self._capacity:
            ahead = capacity.bytes_before(time + READABLE) - capacity.bytes_before(time)
            return "up", f"can carry {format_rate(8 * ahead / READABLE)}"
        return "up", "is up"
