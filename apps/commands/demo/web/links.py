"""The links that a visitor can pick and cut, what to expect of each, and what each is doing."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf

from midaslink.apps.output.wording import format_rate
from midaslink.transport.connection.wire.packets import IPV4_HEADERS
from midaslink.transport.endpoint.address import Peer
from midaslink.transport.netem.grammar import parse_netem
from midaslink.transport.netem.impairment import Impairment
from midaslink.transport.netem.settings import Netem

from ..testbed.links import Blackouts

DEADLINES = (0.05, 0.1, 0.2, 0.4, 0.8)
FIRST_DEADLINE = 0.4

_BURSTS = "delay 50ms outage 10ms 70ms every 300ms 1200ms"
_LTE = "delay 30ms rate steps 3s 4mbit 1s 200kbit 5s 1200kbit 1s 400kbit 4s 1200kbit limit 280kb"
_SATELLITE = "delay 60ms outage 10ms 30ms every 400ms 1200ms"
_HANDOVERS = Blackouts(first=6, length=0.5, every=15)
_MODEM = "delay 25ms outage 300ms 1s every 2s 8s"

READABLE = 0.4
"""Seconds for which even the shortest outage is told of."""


@dataclass(frozen=True)
class Link:
    name: str
    about: str
    line: str
    paths: tuple[Netem, ...]
    """Bare UDP has only the first."""
    outlook: Callable[[float], str]
    """For a deadline, while nothing is cut."""

    @property
    def path_names(self) -> list[str]:
        several = len(self.paths) > 1
        return [f"modem {n + 1}" if several else "the link" for n in range(len(self.paths))]

    def expect(self, deadline: float, cut: frozenset[int]) -> str:
        if not cut:
            return self.outlook(deadline)
        if len(cut) == len(self.paths):
            return (
                "Both pictures freeze. With no link left, midaslink cannot repair an outage that "
                "is longer than the deadline."
            )
        bare = "Bare UDP freezes" if 0 in cut else "Bare UDP never used modem 2"
        return f"{bare}. midaslink goes on over the other modem, and now suffers its outages too."


def on_offer(given: Netem, line: str | None) -> dict[str, Link]:
    """By key, with the seed of `given`. If the user wrote its `line`, it is the first."""
    seed = given.seed or 0

    def seeded(text: str, offset: int = 0) -> Netem:
        return parse_netem(text).seeded(seed + offset)

    links = {
        "bursts": Link(
            "Bursts",
            "50 ms each way. It drops out for 10 to 70 ms, about once a second.",
            f"{_BURSTS} seed {seed}",
            (seeded(_BURSTS),),
            _of_bursts,
        ),
        "lte": Link(
            "LTE-like",
            "30 ms each way. At times it is narrower than the video, and packets queue.",
            f"{_LTE} seed {seed}",
            (seeded(_LTE),),
            _of_lte,
        ),
        "satellite": Link(
            "Satellite-like",
            "60 ms each way, with short dropouts, and a handover of 500 ms every 15 s.",
            f"{_SATELLITE} seed {seed}",
            (replace(seeded(_SATELLITE), timed_loss=_HANDOVERS),),
            _of_satellite,
        ),
        "modems": Link(
            "Two modems",
            "25 ms each way. Each modem drops out for 0.3 to 1 s, every few seconds.",
            f"{_MODEM} seed {seed}",
            (seeded(_MODEM), seeded(_MODEM, 1)),
            _of_modems,
        ),
    }
    if line is None:
        return links
    return {"yours": Link("Your link", line, line, (given,), _of_any_link)} | links


def _of_bursts(deadline: float) -> str:
    if deadline < 0.07:
        return (
            "The longer bursts outlast this deadline, and nothing can repair those on one link. "
            "Expect damage on both sides, and less of it with midaslink."
        )
    if deadline < 0.2:
        return (
            "There is no time to send a lost packet again, so midaslink sends repairs ahead. "
            "Expect a nearly clean picture, for many more bytes."
        )
    if deadline < 0.4:
        return (
            "There is barely time to send a lost packet again. midaslink either pays for repairs "
            "ahead, or saves the bytes and misses some of the longest bursts."
        )
    return "There is time to send lost packets again. Expect a clean picture from midaslink."


def _of_lte(deadline: float) -> str:
    if deadline >= 0.8:
        return (
            "This deadline outlasts most of the queue, so bare UDP does well. midaslink cannot "
            "know that a dip will soon end and drops packets in it, so it may miss more."
        )
    return (
        "Nothing can carry all of the video through a dip. Bare UDP builds a queue, and stays "
        "frozen until it drains. midaslink drops what cannot be on time, and recovers sooner."
    )


def _of_satellite(deadline: float) -> str:
    if deadline < _HANDOVERS.length:
        return (
            "midaslink repairs most short dropouts. A handover outlasts this deadline, so it "
            "damages both pictures: only a longer deadline or a second link would help."
        )
    return "This deadline outlasts a handover, so midaslink can send again all that it took."


def _of_modems(deadline: float) -> str:
    how = "pays to send on both at once" if deadline < 0.2 else "moves to whichever is up"
    return f"Bare UDP has only modem 1. midaslink {how}, and misses when both are down too long."


def _of_any_link(deadline: float) -> str:
    return "midaslink can repair loss, but no outage that is longer than the deadline."


class CuttablePath(Impairment[Peer]):
    """A path that the visitor can cut.

    It only delays until `begin`, so that no handshake shifts one pipeline's losses.
    """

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

    def push(self, packet: bytes, route: Peer, now: float) -> bool:
        self.offered += len(packet) + IPV4_HEADERS
        return not self.is_cut and super().push(packet, route, now)


class PathStatus:
    """What a path is doing, in words. It reads the same seeded timeline as the packets meet."""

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
